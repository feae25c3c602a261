"""DAPPER on Lorenz-96, in its own environment: METHOD CYCLES [STEP]. Prints its times and the analysis RMSE as JSON.

It keeps only its error statistics. The time is that of making the truth and of assimilating, as for hybridvar. A STEP
of `batched` or `single` takes the place of its own model, with all members in one call or one in each.
"""

import json
import sys
import time

import dapper
import dapper.da_methods as methods
import dapper.tools.progressbar
from dapper.mods.Lorenz96.sakov2008 import HMM
from numpy import apply_along_axis
from numpy_lorenz96 import step

dapper.tools.progressbar.disable_progbar = True
dapper.rc.comps.error_only = True
dapper.set_seed(1)
HMM.tseq.Ko, HMM.tseq.BurnIn = int(sys.argv[2]) - 1, 20
if sys.argv[3:] == ["batched"]:
    HMM.Dyn.model = lambda states, time, time_step: step(states)
elif sys.argv[3:] == ["single"]:
    HMM.Dyn.model = lambda states, time, time_step: apply_along_axis(step, -1, states)
if sys.argv[1] == "3dvar":
    method = methods.Var3D(xB=0.02)
elif sys.argv[1] == "etkf":
    method = methods.EnKF("Sqrt", N=24, infl=1.02)
else:
    method = methods.LETKF(N=7, infl=1.04, loc_rad=4, rot=True)
started, cpu_started = time.perf_counter(), time.process_time()
method.assimilate(HMM, *HMM.simulate())
times = {"seconds": time.perf_counter() - started, "cpu": time.process_time() - cpu_started}
method.stats.average_in_time()
print(json.dumps({**times, "rmse": method.avrgs.err.rms.a.val}))
