"""DAPPER on Lorenz-96, in its own environment: METHOD CYCLES. Prints seconds and the analysis RMSE as JSON.

It keeps only its error statistics. The time is that of making the truth and of assimilating, as for hybridvar.
"""

import json
import sys
import time

import dapper
import dapper.da_methods as methods
import dapper.tools.progressbar
from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.tools.progressbar.disable_progbar = True
dapper.rc.comps.error_only = True
dapper.set_seed(1)
HMM.tseq.Ko, HMM.tseq.BurnIn = int(sys.argv[2]) - 1, 20
if sys.argv[1] == "etkf":
    method = methods.EnKF("Sqrt", N=24, infl=1.02)
else:
    method = methods.LETKF(N=7, infl=1.04, loc_rad=4, rot=True)
started = time.perf_counter()
method.assimilate(HMM, *HMM.simulate())
seconds = time.perf_counter() - started
method.stats.average_in_time()
print(json.dumps({"seconds": seconds, "rmse": method.avrgs.err.rms.a.val}))
