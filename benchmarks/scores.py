"""The cycling scores that the manual quotes: python benchmarks/scores.py TABLE [FOLDER].

TABLE is lorenz96, baselines, huber, shallow_water or limited_area.
The runs go to FOLDER, by default runs/scores, and resume there.
Settings were tuned on seeds from 101 up. These scores use seeds from 1 up.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import yaml

import hybridvar

COMMON = {"3dvar": ["method=3dvar"], "hybrid": [], "LETKF perturbations": ["perturbations.method=letkf"]}
NO_INFLATION = "perturbations.inflation=1"
# The plain LETKF with the hybrid's members, at the best point of tune_baselines.py.
LETKF = ["method=letkf", "static=null", "hybrid=null", "cycling.background=null"]
TUNED = {
    "lorenz96_hirlam": ["localization.length=3", "perturbations={inflation: 1.06}"],
    "shallow_water": ["localization={length: 1200 km}", "perturbations={relaxation: {spread: 0.4}}"],
    "limited_area": [
        "localization={length: 800 km}",
        "perturbations={relaxation: {spread: 0.4}, host: {width: 600 km}}",
    ],
}
# HIRLAM's form of the hybrid, which the variants start from: an example, and its overrides.
HIRLAM = {
    "shallow_water": ["shallow_water_hirlam"],
    "limited_area": [
        "limited_area",
        "cycling.background=control",
        "hybrid.static_weight=1/25",
        "localization={length: 1400 km, winds: vorticity_divergence}",
        "perturbations={method: etkf, inflation: adaptive, host: {width: 600 km}}",
    ],
}
VARIANTS = {
    "limited_area": COMMON
    | {"letkf": LETKF + TUNED["limited_area"], "no host mixing": ["perturbations.host=null"]}
    | {
        f"{name}, seed {seed}": [*settings, f"cycling.seed={seed}"]
        for seed in (2, 3)
        for name, settings in {"3dvar": COMMON["3dvar"], "hybrid": [], "letkf": LETKF + TUNED["limited_area"]}.items()
    },
    "shallow_water": COMMON
    | {
        "letkf": LETKF + TUNED["shallow_water"],
        "components": ["localization.winds=components"],
        "potentials": ["localization.winds=potentials"],
        "no additive": ["perturbations.additive=null"],
        "no inflation": [NO_INFLATION],
        "fixed inflation 1.65": ["perturbations.inflation=1.65"],
        "relaxation to spread 0.6": [NO_INFLATION, "perturbations.relaxation.spread=0.6"],
        "relaxation to perturbations 0.6": [NO_INFLATION, "perturbations.relaxation.perturbations=0.6"],
        "non-leading 0.8": ["perturbations.non_leading=0.8"],
        "non-leading wang": ["perturbations.non_leading=wang"],
    },
}


def run(example, settings, output):
    return hybridvar.run(yaml.safe_load(hybridvar.example(example)), settings=settings, output=output, report=False)


def lorenz96(folder):
    cases = {name: (f"lorenz96_{name}", []) for name in ("3dvar", "etkf", "letkf", "hirlam", "hybrid")}
    cases["letkf, 5 members"] = "lorenz96_hirlam", LETKF + TUNED["lorenz96_hirlam"]
    for name, (example, settings) in cases.items():
        runs = [run(example, [*settings, f"cycling.seed={seed}"], folder / f"{name}-{seed}") for seed in (1, 2, 3)]
        print(name, *(f"{result.summary['rmse']['analysis']['state']:.3f}" for result in runs), flush=True)


def mean_errors(example, settings, folder):
    """For seeds 1 to 3: the geometric mean of the variables' analysis RMSE; infinite if the run blew up."""
    errors = np.full(3, np.inf)
    for seed in 1, 2, 3:
        with suppress(hybridvar.DivergenceError):
            summary = run(example, [*settings, f"cycling.seed={seed}"], folder / str(seed)).summary
            errors[seed - 1] = np.exp(np.log(list(summary["rmse"]["analysis"].values())).mean())
    return errors


def baselines(folder):
    climatology = "static={climatology: true}"
    for name, (example, *settings) in {
        "ekf": ["lorenz96_3dvar", "method=ekf", "kalman.inflation=1.12"],
        "ekf, 1.08": ["lorenz96_3dvar", "method=ekf", "kalman.inflation=1.08"],
        "oi": ["lorenz96_3dvar", "method=oi", climatology],
        "oi, climatological background": ["lorenz96_3dvar", "method=oi", climatology, "cycling.background=climatology"],
        "3dvar, 0.02 of the climatology": ["lorenz96_3dvar", climatology, "static.scale=0.1414"],
        "4dvar": ["lorenz96_4dvar"],
        "4denvar": ["lorenz96_4denvar"],
        "hybrid_4dvar": [
            *("lorenz96_4denvar", "method=hybrid_4dvar", "cycling.analysis_slot=null"),
            *("localization={length: 6.5}", "perturbations={inflation: 1.05}"),
            *("cycling.background=null", "hybrid.static_weight=0.15"),
        ],
    }.items():
        settings += ["cycling.cycles=3000"] if example == "lorenz96_3dvar" else []
        print(name, mean_errors(example, settings, folder / name).round(3), flush=True)


def huber(folder):
    """5 % of the values have an added error of 10 σ, and there is no background check."""
    for example, cycles in ("lorenz96_3dvar", 2000), ("lorenz96_hybrid", 2000), ("shallow_water_hirlam", 160):
        networks = yaml.safe_load(hybridvar.example(example))["observations"]["networks"]
        common = [f"cycling.cycles={cycles}", "cycling.forecast_cycles=1"]
        gross = [f"observations.networks.{name}.gross.share=0.05" for name in networks]
        clean, plain, robust = (
            mean_errors(example, [*common, *settings], folder / example / name)
            for name, settings in {"clean": [], "plain": gross, "huber": [*gross, "observations.huber=true"]}.items()
        )
        print(
            example,
            "clean",
            clean.round(3),
            "over that:",
            (plain / clean).round(2),
            (robust / clean).round(3),
            flush=True,
        )


def variants(model, folder):
    example, *form = HIRLAM[model]
    for name, settings in VARIANTS[model].items():
        try:
            summary = run(example, ["cycling.forecast_cycles=1", *form, *settings], folder / name).summary
        except hybridvar.DivergenceError as error:
            print(f"{name}: {error}", flush=True)
            continue
        rmse, spread = summary["rmse"], summary["spread"].get("background", {})
        print(f"{name}: RMSE", *(f"{key} {value:.3f}" for key, value in rmse["analysis"].items()), end="; ")
        print("spread/error", *(f"{value / rmse['background'][key]:.2f}" for key, value in spread.items()), end="; ")
        print(*(f"{key} {summary.get(key, np.nan):.2f}" for key in ("inflation", "imbalance", "wind_variance_ratio")))
        if name.startswith("3dvar"):
            baseline = folder / name
        else:
            rows = hybridvar.compare([baseline, folder / name]).table.dropna().to_dict("records")
            changes = (f"{row['change_%']:.0f} ({row['from_%']:.0f} to {row['to_%']:.0f})" for row in rows)
            print("    % change from 3dvar:", *changes, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hybridvar.HybridvarWarning)
    table, folder = sys.argv[1], Path(sys.argv[2] if len(sys.argv) > 2 else "runs/scores", sys.argv[1])
    tables = {"lorenz96": lorenz96, "baselines": baselines, "huber": huber}
    tables[table](folder) if table in tables else variants(table, folder)
