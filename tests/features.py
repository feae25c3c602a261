"""The features whose pairs are tested, the pairs that the manual lists as refused, and runs that cover all others."""

import itertools
import random
from functools import cache
from pathlib import Path
from typing import NamedTuple

from hybridvar.config.methods import METHODS

MANUAL = Path(__file__).parents[1] / "docs" / "combinations.md"
SHARE = "{field: share, file: $folder/maps.nc}"


def words(key, *values):
    return {f"{key}: {value}": [f"{key}={value}"] for value in values}


RUNS = {"files": [], "a twin experiment": [], "real reports": [], "an outside program": []}
METHOD = words("method", *METHODS)
GRID = {"a global grid": [], "a mesh": []}
OWN_ARRAYS = {"a mask": [], "a coarser ensemble": []}
STATIC_SOURCE = {
    "static.file": ["static={file: $folder/calibrated}"],
    "static.function": ["static={function: gaussian, parameters: {sigma: {t: 1, t2m: 1}, length: $short}}"],
    "static.climatology": ["static={climatology: true}"],
    "static: auto": ["static=auto"],
}
STATIC_ENTRY = {
    "static.balance": ["static.balance=geostrophic"],
    "a map of σ": [f"static.variables.t.sigma={SHARE}"],
    "a static similarity": ["static.variables.t.similarity={orography: 800 m}"],
    "a map of the geopotential's σ": [f"static.variables.z.sigma={SHARE}"],
    "a similarity of the geopotential": ["static.variables.z.similarity={orography: 800 m}"],
}
WEIGHT = {"a map of the weight": [f"hybrid.static_weight={SHARE}"], **words("hybrid.static_weight", "adaptive")}
LOCALISATION_SIZE = {
    "localization.bands": ["localization={bands: [{below: $wave, length: $short}, {length: $long}]}"],
    **words("localization.length", "empirical"),
    **words("localization", "auto", "none"),
}
LOCALISATION_KEY = {
    "localization.winds": ["localization.winds=potentials"],
    "localization.vertical_length": ["localization.vertical_length=$deep"],
    "localization.zero_mean": ["localization.zero_mean=true"],
    "localization.similarity": ["localization.similarity={orography: 800 m}"],
    "localization.variables": ["localization.variables={t2m: {length: $short}}"],
}
SOLVER = words("solver.method", "cg", "dual")
FILTER = words("perturbations.method", "etkf", "letkf", "getkf", "enkf", "eda", "breeding", "singular_vectors")
INFLATION = words("perturbations.inflation", "adaptive", "local")
INITIALISATION = words("cycling.initialisation", "iau", "dfi")
CYCLING = {**INITIALISATION, "cycling.noise": ["cycling.noise=true"], "cycling.every": ["cycling.every=3 h"]}
HOST_FILE = "host.file=$folder/hosts.nc"
STORED_HOST = {"host.file": [HOST_FILE], "host.boundaries: file": [HOST_FILE, "host.boundaries=file"]}
HOST = {**STORED_HOST, "host.large_scales": ["host.large_scales={length: $wave, errors: {t: 1, t2m: 1}}"]}
FEATURES = {  # each with its settings, in the order in which they are applied
    **RUNS,
    **METHOD,
    **GRID,
    "heights or depths": [],
    **OWN_ARRAYS,
    **STATIC_SOURCE,
    **STATIC_ENTRY,
    "transform": ["transform={t2m: {box_cox: 1}}"],
    "static.reach": ["static.reach=$wave"],
    **WEIGHT,
    "hybrid.time_shift": ["hybrid.time_shift=3 h"],
    **LOCALISATION_SIZE,
    **LOCALISATION_KEY,
    **SOLVER,
    **words("solver.precision", "single"),
    "a nonlinear operator": [],
    "correlations by distance": ["observations.correlations.odd={length: $short}"],
    "correlations between channels": ["observations.correlations.even={channels: estimate}"],
    "observations.huber": ["observations.huber=1"],
    "observations.bias": ["observations.bias={by: type, anchors: [even]}"],
    "the buddy check": ["observations.quality_control.buddy=2.5"],
    "observations.thinning": ["observations.thinning={length: $short, method: average}"],
    **FILTER,
    "perturbations.stride": ["perturbations.stride=2"],
    **words("perturbations.transform", "one_sided"),
    **words("perturbations.non_leading", "wang"),
    **INFLATION,
    "perturbations.rotate": ["perturbations.rotate=true"],
    "the other rescaling steps": ["perturbations.relaxation={spread: 0.3}", "perturbations.additive=0.1"],
    "a step of your own": ["perturbations.steps={'rolling:shrunk': {}}", "perturbations.folder=$folder"],
    "perturbations.host.ensemble": ["perturbations.host={width: $long, ensemble: $folder/host.nc}"],
    "perturbations.departures": ["perturbations.departures=$folder/obs_seq.final"],
    **CYCLING,
    **HOST,
    "grib_output": ["grib_output=true"],
    "analysis_error": ["analysis_error=true"],
    "impact": ["impact=true"],
    "diagnostics": ["diagnostics=true"],
    "streaming": ["streaming=true"],
    "a fit by tune": ["tuning={method: likelihood, parameters: [observations.error_factors.odd]}"],
}

# Alternatives for one thing make no pair, and neither do a twin experiment and what only files can hold.
ALTERNATIVES = [
    *map(set, [RUNS, METHOD, GRID, WEIGHT, LOCALISATION_SIZE, SOLVER, FILTER, INFLATION, INITIALISATION, STORED_HOST]),
    *({"files", key} for key in CYCLING),
    *({*STATIC_SOURCE, entry} for entry in STATIC_ENTRY),
    *({"localization: auto", "localization: none", key} for key in LOCALISATION_KEY),
    *({"a twin experiment", arrays} for arrays in OWN_ARRAYS),
    # These make the program a model, which test_program_model.py holds equal to any other.
    *({"an outside program", f"method: {name}"} for name in ("fgat", "hybrid_fgat", "4denvar", "ienks")),
    {"an outside program", "hybrid.static_weight: adaptive"},
    {"static: auto", "static.reach"},
    {"cycling.initialisation: iau", "impact"},  # which only a model refuses, and not an outside program
    *({"a fit by tune", fit} for fit in ("static: auto", "localization: auto", "hybrid.static_weight: adaptive")),
]


def methods_where(holds):
    return [f"method: {name}" for name, traits in METHODS.items() if holds(traits)]


GROUPS = {  # the manual's words for several features
    "a model": ["a twin experiment", "real reports"],
    "4D-Var": methods_where(lambda traits: traits.time == "adjoint"),
    "an ensemble filter": methods_where(lambda traits: traits.covariance == "ensemble" and not traits.needs_model),
    "a Kalman filter": methods_where(lambda traits: traits.covariance == "kalman"),
}


# These pairs need no run of their own, because the method has no use for the setting, and only names it in a warning.
# Nor are there GRIB files here, so the tests of that format cover `grib_output`, and nor are there amounts, so
# test_transforms.py covers `transform`.
IGNORED = [
    (["grib_output", "transform"], FEATURES),
    (methods_where(lambda traits: traits.covariance != "hybrid"), [*FILTER, *WEIGHT]),
    (methods_where(lambda traits: not traits.is_variational), SOLVER),
    ([*GROUPS["an ensemble filter"], "method: ienks"], STATIC_SOURCE),
    (methods_where(lambda traits: traits.needs_model and not traits.has_members), [*LOCALISATION_SIZE, *INFLATION]),
]


# Methods that differ in one small step stand in for each other, though each is run in every kind of run.
ALIKE = [
    ("3dvar", "fgat"),
    ("hybrid", "hybrid_fgat"),
    ("4dvar", "weak_4dvar"),
    ("hybrid_4dvar", "hybrid_weak_4dvar"),
    ("kf", "ekf", "rts"),
    ("etkf", "enkf_n"),
]


class Refusal(NamedTuple):
    heading: str  # of its table in the manual
    words: str  # that its message has


def _named(cell):
    names = cell.replace("`", "").split(", ")
    return [feature for name in names for feature in GROUPS.get(name, [name])]


@cache
def refused():
    """The manual's tables, by pair."""
    pairs = {}
    for section in MANUAL.read_text("utf-8").split("\n## ")[1:]:
        heading, *lines = section.splitlines()
        for row in [line for line in lines if line.startswith("|")][2:]:
            features, others, message = (cell.strip() for cell in row.strip("|").split("|"))
            for pair in itertools.product(_named(features), _named(others)):
                assert set(pair) <= set(FEATURES) and frozenset(pair) not in pairs, pair
                pairs[frozenset(pair)] = Refusal(heading, message.replace("`", ""))
    return pairs


@cache
def _apart():
    """For each feature, those that it cannot be run with."""
    apart = {feature: set() for feature in FEATURES}
    for group in [*ALTERNATIVES, *refused()]:
        for first, second in itertools.permutations(group, 2):
            apart[first].add(second)
    return apart


def completions(features):
    """Yield these features with each kind of run and method that adds no refused pair to them."""

    def with_one_of(choices, features):
        if not features.isdisjoint(choices):
            return [features]
        return [features | {choice} for choice in choices if _apart()[choice].isdisjoint(features)]

    for with_run in with_one_of(RUNS, set(features)):
        yield from with_one_of(METHOD, with_run)


def in_order(features):
    return [feature for feature in FEATURES if feature in features]


def unlisted_pairs():
    """The pairs that are not refused, and that some kind of run and method can take."""
    pairs = itertools.combinations(FEATURES, 2)
    return [pair for pair in pairs if pair[1] not in _apart()[pair[0]] and any(completions(pair))]


def _partners():
    """For each feature, those that are to be run with it."""
    ignored = {frozenset(pair) for lists in IGNORED for pair in itertools.product(*lists)}
    partners = {feature: set() for feature in FEATURES}
    for first, second in unlisted_pairs():
        if {first, second} not in ignored:
            partners[first].add(second)
            partners[second].add(first)
    return partners


def covering_runs(trials=8):
    """Lists of features among which every possible pair occurs. Each is the best of a few greedy trials."""
    rng = random.Random(0)
    left = _partners()

    def new_pairs(features):
        return sum(len(left[feature] & features) for feature in features)

    def trial(feature):
        features = max(completions([feature, rng.choice(in_order(left[feature]))]), key=new_pairs)
        while True:
            free = [new for new in FEATURES if new not in features and _apart()[new].isdisjoint(features)]
            best = max(free, key=lambda new: len(left[new] & features), default=None)
            if best is None or left[best].isdisjoint(features):
                return features
            features.add(best)

    runs = []
    while any(left.values()):
        neediest = max(FEATURES, key=lambda feature: len(left[feature]))
        run = max((trial(neediest) for _ in range(trials)), key=new_pairs)
        runs.append(in_order(run))
        for feature in run:
            left[feature] -= run
        for names in ALIKE:
            methods = {f"method: {name}" for name in names}
            for method, feature in itertools.product(methods, run.difference(RUNS)) if methods & run else ():
                left[method].discard(feature)
                left[feature].discard(method)
    return runs
