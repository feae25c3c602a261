"""The error of 3D-Var, the LETKF and the hybrid against the number of members: python benchmarks/members.py [FOLDER].

Each method is tuned by the same search on seeds from 101, and scored on seeds 1 to 10, with a perfect model and with
one that lacks the truth's fast variables. The runs go to FOLDER, by default runs/members, and resume there. The figure
goes there as members.pdf, and as members.svg, of which docs/members.svg is a copy.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

import hybridvar

MEMBERS = 3, 5, 8, 12
# Each round of a search has its points, its seeds, and the width of its ranges as a power of each key's reach.
ROUNDS = (40, [101], 1), (30, [102, 103, 104], 1 / 2)
# With the perfect model, the best points lie close to losing the truth. So the last round's best are tried again.
FINALISTS = {"imperfect": 1, "perfect": 5}
FINAL = f"cycling.seeds={list(range(105, 113))}"
SCORING = [f"cycling.seeds={list(range(1, 11))}", "cycling.cycles=1100"]
LOST = 3  # an error near the climate's, which only a run that has lost the truth has
TRUTHS = {"imperfect": {"model": "lorenz96_two_scale", "to_state": {"state": "slow"}}, "perfect": None}
EXPERIMENT = {
    "model": {"name": "lorenz96", "parameters": {"size": 36, "forcing": 10}},
    "cycling": {"cycles": 800, "spin_up": 100, "initial_error": 0.1},
    "observations": {
        "networks": {"stations": {"placement": "grid", "stride": 2, "errors": {"state": 1.0}}},
        "quality_control": False,
    },
    "static": {"variables": {"state": {"sigma": 1.5, "length": 0.5}}},
}
# This tolerance and this shape truncate no spectrum, so that every length runs the same compiled code.
SOLVER = "solver={method: cg, tolerance: 1.0e-6}"
LOCALISED = ["localization.shape=gaspari_cohn", "cycling.background=mean"]
# 3D-Var is run as a hybrid with a static weight of 1 and a control forecast, on which the members have no effect.
SETTINGS = {
    "3dvar": [SOLVER, "hybrid.static_weight=1", "cycling.members=2"],
    "letkf": [*LOCALISED, "method=letkf"],
    "hybrid": [*LOCALISED, SOLVER],
}

LENGTH, FILTER_LENGTH = "localization.length", "localization.filter_length"
STATIC_LENGTH, SIGMA = "static.variables.state.length", "static.variables.state.sigma"
INFLATION, ADDITIVE = "perturbations.inflation", "perturbations.additive"
STATIC_WEIGHT, ENSEMBLE_WEIGHT = "hybrid.static_weight", "hybrid.ensemble_weight"
# With a factor on the reports' errors, an LETKF can weigh its members below their spread, as a hybrid's weight does.
ERROR_FACTOR = "observations.error_factors.stations"
# The factor by which the first round may move a key either way. That of the inflation applies to its excess over 1.
REACH = {LENGTH: 2, FILTER_LENGTH: 2, STATIC_LENGTH: 1.5, SIGMA: 2.5, INFLATION: 2.5, ADDITIVE: 8}
REACH |= {STATIC_WEIGHT: 4, ENSEMBLE_WEIGHT: 2, ERROR_FACTOR: 1.6}
FIRST_LETKF = {
    "imperfect": {LENGTH: 1.2, INFLATION: 1.18, ADDITIVE: 0.02, ERROR_FACTOR: 1.5},
    "perfect": {LENGTH: 1.2, INFLATION: 1.08, ADDITIVE: 0.02, ERROR_FACTOR: 1.1},
}
FIRST_BLEND = {FILTER_LENGTH: 1.2, LENGTH: 2, STATIC_LENGTH: 0.5, STATIC_WEIGHT: 0.06, ENSEMBLE_WEIGHT: 0.6}
FIRST_3DVAR = {STATIC_LENGTH: 0.6, SIGMA: 1.5}
LINES = {
    "3dvar": {"label": "3D-Var", "color": "#009E73", "marker": "^"},
    "letkf": {"label": "LETKF", "color": "#0072B2", "marker": "s"},
    "hybrid": {"label": "hybrid", "color": "#D55E00", "marker": "o", "linestyle": "--"},
}


def range_around(key, value, width):
    """Return the range in which a round seeks a key. The rule is the same for every method."""
    factor = REACH[key] ** width
    origin = 1 if key == INFLATION else 0
    return {"from": origin + (value - origin) / factor, "to": origin + (value - origin) * factor, "scale": "log"}


def at(point):
    """Return the overrides that set the keys of a point."""
    return [f"{key}={value}" for key, value in point.items()]


def searched(config, settings, start, folder):
    """Search from a start, each round around the best point of the last, and return the result of the last round."""
    best = start
    for number, (points, seeds, width) in enumerate(ROUNDS, 1):
        ranges = {key: range_around(key, value, width) for key, value in best.items()}
        tuning = {"method": "search", "points": points, "seeds": seeds, "parameters": ranges}
        output = f"{folder}-round-{number}"
        search = hybridvar.tune(config | {"tuning": tuning}, settings=settings + at(best), output=output, report=False)
        best = search.best
    return search


def winner(search, finalists, folder):
    """Return the point, among a search's best, that has the least error on further seeds."""
    points = search.table.nsmallest(finalists, "score")[list(search.best)].to_dict("records")
    if finalists == 1:
        return points[0]
    errors = {}
    for rank, point in enumerate(points):
        with suppress(hybridvar.DivergenceError):
            run = hybridvar.run(
                search.tuned, settings=[*at(point), FINAL], output=f"{folder}-final-{rank}", report=False
            )
            errors[rank] = run.summary["rmse"]["analysis"]["state"]
    return points[min(errors, key=errors.get)]


def scored(search, finalists, folder):
    """Run the winner of a search on the fresh seeds, and return its mean error with the half-width of its interval."""
    point = winner(search, finalists, folder)
    summary = hybridvar.run(search.tuned, settings=at(point) + SCORING, output=folder, report=False).summary
    by_seed = [round(scores["rmse"]["analysis"]["state"], 3) for scores in summary["by_seed"].values()]
    print(folder, point, "scored", *by_seed, flush=True)
    error = summary["rmse"]["analysis"]["state"]
    lost = sum(of_seed > LOST for of_seed in by_seed)
    return {"error": error, "interval": summary["rmse_interval"]["analysis"]["state"], "seeds_lost": lost}


def change(reference, run):
    """Return the paired change in error from one run to another, in %, with the half-width of its interval."""
    row = hybridvar.compare([reference, run]).summary["scores"][1]
    return {"change": row["change_%"], "change_interval": row["to_%"] - row["change_%"]}


def scores(model, folder):
    """Yield a row for each method and number of members. A change is the hybrid's, from the method of its row.

    A method's search starts from its own best point with the last number of members.
    """
    config = EXPERIMENT | {"truth": TRUTHS[model]}
    folders = {"3dvar": folder / "3dvar"}
    search = searched(config, SETTINGS["3dvar"], FIRST_3DVAR, folders["3dvar"])
    errors = {"3dvar": scored(search, FINALISTS[model], folders["3dvar"])}
    best = {"letkf": FIRST_LETKF[model], "hybrid": FIRST_LETKF[model] | FIRST_BLEND}
    for members in MEMBERS:
        for method in "letkf", "hybrid":
            folders[method] = folder / f"{method}-{members}"
            search = searched(config, [*SETTINGS[method], f"cycling.members={members}"], best[method], folders[method])
            best[method] = search.best
            errors[method] = scored(search, FINALISTS[model], folders[method])
        for method, error in errors.items():
            paired = {} if method == "hybrid" else change(folders[method], folders["hybrid"])
            yield {"model": model, "method": method, "members": members} | error | paired


def draw(table):
    """Return the figure: each method's error above, and the hybrid's paired change from the LETKF below."""
    figure = Figure(figsize=(7.2, 5.4), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(3, 2))
    marks = {"markersize": 4, "capsize": 3}
    for (errors, changes), (model, of_model) in zip(axes.T, table.groupby("model", sort=False), strict=True):
        for method, rows in of_model.groupby("method", sort=False):
            errors.errorbar(rows["members"], rows["error"], rows["interval"], **LINES[method], **marks)
            for row in rows.query("seeds_lost > 0").itertuples():
                note = f"lost the truth  \non {row.seeds_lost} of the seeds  "
                errors.text(row.members, row.error + 0.1, note, ha="right", color=LINES[method]["color"])
        rows = of_model.query("method == 'letkf'")
        changes.errorbar(rows["members"], rows["change"], rows["change_interval"], **LINES["hybrid"], **marks)
        changes.axhline(0, color=LINES["letkf"]["color"], linewidth=1)
        errors.set(title=f"{model} model")
        changes.set(xscale="log", xlabel="members")
        changes.set_xticks(rows["members"], map(str, rows["members"]))
        changes.set_xticks([], minor=True)
    axes[0, 0].set(ylabel="analysis RMSE", ylim=(0, None))
    axes[1, 0].set(ylabel="hybrid − LETKF, paired (%)", ylim=(-60, 15))
    axes[0, 0].legend(frameon=False, loc="lower left", ncols=3, columnspacing=1)
    return figure


def main(folder):
    table = pd.DataFrame([row for model in TRUTHS for row in scores(model, folder / model)])
    table.to_csv(folder / "members.csv", index=False)
    print(table.round(3).to_string(index=False))
    with matplotlib.rc_context({"font.size": 9, "pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "members"}):
        figure = draw(table)
        figure.savefig(folder / "members.pdf")
        figure.savefig(folder / "members.svg", metadata={"Date": None})


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/members"))
