"""A summary as tables of text, which the terminal and the page both show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Summary = Mapping[str, Any]


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""  # what the figures mean, for the page

    @property
    def cells(self) -> list[list[str]]:
        return [[text(value) for value in row] for row in self.rows]


def text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "–" if value != value else f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return "–" if value is None else str(value)


def with_units(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name


def scored_cycles(summary: Summary) -> str:
    return f"cycles {summary['spin_up'] + 1} to {summary['cycles']}"


def _analysis(summary: Summary) -> list[Table]:
    cost, spread, units = summary["cost"], summary["spread"], summary["units"]
    terms = [cost[key] for key in ("initial", "final", "static", "ensemble", "observations")]
    scale = summary.get("ensemble_scale", 1)
    return [
        Table(
            "Observed minus model",
            ["variable", "status", "count", "background mean", "background RMS", "analysis mean", "analysis RMS"],
            [
                [with_units(name, units[name]), status, found["count"]]
                + [found[when][key] for when in ("background", "analysis") for key in ("mean", "rms")]
                for status, variables in summary["departures"].items()
                for name, found in variables.items()
            ],
        ),
        Table(
            "Analysed variables",
            ["variable", "largest increment", "spread before", "spread after"],
            [
                [with_units(name, units[name]), summary["largest_increment"][name]]
                + [spread.get(when, {}).get(name) for when in ("background", "analysis")]
                for name in summary["variables"]
            ],
            f"Both spreads are after hybrid.ensemble_scale, which multiplied the members' own by {scale:g}."
            * (scale != 1),
        ),
        Table("Observations", ["status", "count"], list(summary["observations"].items())),
        Table(
            "Cost function",
            ["initial J", "final J", "static", "ensemble", "observations", "iterations", "converged"],
            [[*terms, summary["iterations"], summary["converged"]]],
            "With the right errors, the final J is about half the number of reports that were used.",
        ),
        _winds(summary),
    ]


def _winds(summary: Summary) -> Table:
    meanings = {
        "imbalance": (
            "ageostrophic over whole wind increment",
            (
                "The first is 0 for an increment in geostrophic balance, and about 1 if only the wind moved. Far above"
                " 1, the heights moved without their winds, and static.balance or more ensemble weight would help."
            ),
        ),
        "wind_variance_ratio": (
            "localised over raw wind variance",
            "Localising a transformed wind changes its variance by the last factor, which should be near 1.",
        ),
    }
    shown = {key: own for key, own in meanings.items() if key in summary}
    rows = [[name, summary[key]] for key, (name, _) in shown.items()]
    return Table("Winds", ["ratio", "value"], rows, " ".join(note for _, note in shown.values()))


def _verification(summary: Summary) -> list[Table]:
    groups = {with_units(name, own["units"]): own for name, own in summary.get("verification", {}).items()}
    lead = f"+{next(iter(groups.values()))['lead_h'][-1]:g} h" if groups else ""
    forecasts = [
        [name, own["count"], own["background"]["mean"], own["background"]["rms"], own["persistence"]["rms"][0]]
        + [own[which]["rms"][-1] for which in ("forecast", "persistence")]
        for name, own in groups.items()
    ]
    withheld = [
        [name, own["withheld"]["count"], *(own["withheld"][when]["rms"] for when in ("background", "analysis"))]
        for name, own in groups.items()
        if own["withheld"]["count"]
    ]
    header = ["reports", "count", "background mean", "background RMS", "last report RMS"]
    header += [f"{lead} RMS", f"{lead} persistence"]
    return [
        Table(
            f"Observed minus forecast in {scored_cycles(summary)}",
            header,
            forecasts,
            "Persistence takes a station's own last report as its forecast.",
        ),
        Table("At withheld reports", ["reports", "count", "background RMS", "analysis RMS"], withheld),
    ]


def _cycling(summary: Summary) -> list[Table]:
    scores = [("rmse", "analysis"), ("rmse", "background"), ("spread", "background"), ("bias", "analysis")]
    rows = [
        [with_units(name, summary["units"][name]), *(summary[score].get(when, {}).get(name) for score, when in scores)]
        for name in summary["variables"]
        if summary["rmse"]
    ]
    title = f"Against the truth: means over {scored_cycles(summary)}"
    keys = "count", "background_rms", "analysis_rms", "observation_error_ratio", "spread_ratio"
    desroziers = [[group, *(found[key] for key in keys)] for group, found in summary["departures"].items()]
    header = ["network", "count", "background RMS", "analysis RMS", "σo diagnosed / assumed", "σb diagnosed / spread"]
    return [
        Table(title, ["variable", "analysis RMSE", "background RMSE", "background spread", "analysis bias"], rows),
        *_verification(summary),
        Table(
            "Against the observations",
            header,
            desroziers,
            "The ratios are Desroziers's estimates, and 1 is right. Above 1, the assumed error or the spread is too"
            " small.",
        ),
        Table("Adaptive weight", ["mean static weight"], [[summary[key]] for key in summary if key == "static_weight"]),
        _winds(summary),
    ]


def _assessment(summary: Summary) -> list[Table]:
    tables, each = [], ", mean of a cycle" * (summary["kind"] != "analysis")
    if error := summary.get("analysis_error"):
        how = f"from {error['draws']} draws, within {error['sampling_error']:.0%} at a point"
        how = how if error["draws"] else "exact"
        rows = [[with_units(name, summary.get("units", {}).get(name, "")), own] for name, own in error["rms"].items()]
        tables.append(Table(f"Stated analysis error, {how}", ["variable", "RMS"], rows))
        rows = [*map(list, summary["dfs_by_type"].items()), ["all", summary["dfs"]]]
        note = "How many independent values the analysis took from the reports."
        tables.append(Table(f"Degrees of freedom for signal{each}", ["reports", "DFS"], rows, note))
    if impact := summary.get("impact"):
        how, counts = impact["sensitivity"], impact["count"]
        target = "the withheld reports" if how == "withheld" else f"the forecast, by the {how}"
        rows = [[name, counts[name], own, own / (counts[name] or 1)] for name, own in impact["by_type"].items()]
        rows += [["sum", None, impact["estimated"], None], ["true change", None, impact["actual"], None]]
        header, note = ["reports", "count", "impact", "per report"], "The shares should sum to the true change."
        tables.append(Table(f"Impact on {target}{each}; negative is good", header, rows, note))
        tables.append(Table("Most harmful stations", ["station", "impact"], list(impact["most_harmful"].items())))
    return tables


def _records(title: str, records: Sequence[Summary]) -> list[Table]:
    header = [key if "." in key else key.replace("_", " ") for key in next(iter(records), ())]
    return [Table(title, header, [list(row.values()) for row in records])]


def _auto(summary: Summary) -> list[Table]:
    if "auto" not in summary:
        return []
    return _records(f"Fitted by auto to {summary['fitted_on']} innovations, with 95 % intervals", summary["auto"])


def _tuning(summary: Summary) -> list[Table]:
    if summary["tuning"] == "sweep":
        best = [
            [with_units(name, summary["units"][name]), value, summary["standard_error"][name]]
            for name, value in summary["best"].items()
        ]
        points = _records("Points, with the 95 % interval of their difference from the best", summary["points"])
        return [*points, Table("Best point", ["parameter", "value", "standard error"], best)]
    withheld = [{"variable": name, **found} for name, found in summary.get("withheld", {}).items()]
    tables = _records("Rounds of cycling: the values run, and their score", summary.get("rounds", []))
    if "auto" not in summary:
        title = f"From {summary['observations']['used']} innovations, with 95 % intervals"
        tables += _records(title, summary["parameters"])
    return tables + _auto(summary) + _records("Tuned analysis at the withheld observations", withheld)


def summary_tables(summary: Summary) -> list[Table]:
    match summary["kind"]:
        case "analysis":
            tables = _analysis(summary) + _auto(summary)
        case "cycling":
            tables = _cycling(summary)
        case "single_obs":
            tables = _records("Increment at the observation", summary["single_obs"])
        case "comparison" if "fits" in summary:
            tables = _records("Observed minus model", summary["fits"])
        case "comparison" if "background_scores" in summary:
            title = "RMS departure from the background, and its change from the first run with a 95 % interval"
            tables = _records(title, summary["background_scores"])
            tables += _records("From the analysis at withheld reports, likewise", summary["scores"])
            tables += _records("From the longest forecast, likewise", summary["forecast_scores"])
        case "comparison":
            title = "Analysis RMSE, and its change from the first run with a 95 % interval"
            tables = _records(title, summary["scores"])
            tables += _records("Forecast RMSE, likewise", summary["forecast_scores"])
        case "outside":
            tables = _records(f"Observed minus model in {scored_cycles(summary)}", summary["means"])
            tables += _verification(summary)
        case "inspection":
            tables = [Table("File", ["", ""], list(summary["facts"].items()))]
            tables += _records("Variables", summary["variables"]) + _records("Reports", summary.get("reports", []))
        case "tuning":
            tables = _tuning(summary)
        case "calibration":
            tables = _records(f"From {summary['samples']:g} independent samples", summary["statistics"])
        case _:
            tables = _records("Checks", summary["checks"])
    return [table for table in (*tables, *_assessment(summary)) if table.rows]
