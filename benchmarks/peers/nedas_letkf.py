"""NEDAS's LETKF on the periodic case, in its own environment: CASE.npz. Prints seconds and the RMSE as JSON.

Its compiled local analysis is called at every point, without its input, output and compilation. The search for the
observations near each point is done here, by a tree, and is quicker than its own.
"""

import json
import sys
import time

import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import local_analysis_main
from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func as taper
from scipy.spatial import KDTree

case = dict(np.load(sys.argv[1]))
members, support, size = case["members"].copy(), float(case["support"]), case["members"].shape[-1]
observed = members.reshape(len(members), -1)[:, case["observed"]]
places = np.column_stack(np.unravel_index(case["observed"], members.shape[1:])[1:]).astype(float)
fields, rotation = np.zeros(members.shape[1]), np.eye(len(members))


def analyse(state, near, factor):
    zeros, far = np.zeros(len(near)), np.full(len(near), np.inf)
    given = (
        observed[:, near],
        case["values"][near],
        np.full(len(near), case["error"]),
        np.sqrt(factor),
    )  # it squares that
    everywhere = fields, zeros, far, taper
    local_analysis_main(state, *given, *everywhere, *everywhere, np.ones((len(near), len(fields))), rotation, True)


analyse(members.copy()[..., 0, 0], np.arange(30), np.ones(30))
started, tree = time.perf_counter(), KDTree(places, boxsize=size)
for y in range(size):
    row = KDTree(np.column_stack([np.full(size, y), np.arange(size)]), boxsize=size)
    pairs = row.sparse_distance_matrix(tree, support - 1e-9, output_type="ndarray")
    pairs = pairs[np.argsort(pairs["i"], kind="stable")]
    factors, ends = np.maximum(taper(pairs["v"].copy(), support), 0), np.searchsorted(pairs["i"], np.arange(size + 1))
    for x in range(size):
        analyse(members[..., y, x], pairs["j"][ends[x] : ends[x + 1]], factors[ends[x] : ends[x + 1]])
seconds = time.perf_counter() - started
print(json.dumps({"seconds": seconds, "rmse": np.sqrt(np.mean((members.mean(axis=0) - case["truth"]) ** 2))}))
