"""Turn a summary of any kind into the tables that the terminal and the page both show."""

from collections.abc import Sequence
from dataclasses import replace

from hybridvar.report.text import Summary, Table, scored_cycles, with_units


def _records_table(title: str, records: Sequence[Summary]) -> Table:
    """Return a table with a row for each record, headed by the keys of the first.

    Underscores in a key become spaces, unless it has a dot and so is a key of the configuration.
    """
    columns = next(iter(records), ())
    header = [column if "." in column else column.replace("_", " ") for column in columns]
    return Table(title, header, [list(record.values()) for record in records])


def _departures_table(summary: Summary) -> Table:
    """Tabulate an analysis's mean and RMS departures from the background and the analysis, by status and variable.

    Radiances have a row for each channel. The screened withheld reports have none if they are all of the withheld.
    """
    rows = []
    for status, by_variable in summary["departures"].items():
        for name, pooled in by_variable.items():
            if status == "withheld_screened" and pooled == summary["departures"]["withheld"][name]:
                continue
            channels = pooled.get("channels", {})
            is_all_in_channels = sum(entry["count"] for entry in channels.values()) == pooled["count"]
            for label, departures in (channels if is_all_in_channels else {name: pooled} | channels).items():
                moments = [departures[stage][key] for stage in ("background", "analysis") for key in ("mean", "rms")]
                rows.append([with_units(label, summary["units"][name]), status, departures["count"], *moments])
    header = ["variable", "status", "count", "background mean", "background RMS", "analysis mean", "analysis RMS"]
    return Table("Observed minus model", header, rows)


def _variables_table(summary: Summary) -> Table:
    """Tabulate each analysed variable's largest increment, and its spread before and after the analysis."""
    spread_before = summary["spread"].get("background", {})
    spread_after = summary["spread"].get("analysis", {})
    spreads = {"spread before": spread_before, "spread after": spread_after}
    spreads = {heading: spread for heading, spread in spreads.items() if spread}
    header = ["variable", "largest increment", *spreads]
    rows = []
    for name in summary["variables"]:
        label = with_units(name, summary["units"][name])
        rows.append([label, summary["largest_increment"][name], *(spread.get(name) for spread in spreads.values())])
    if quantities := summary.get("quantities"):  # which the summaries of early releases lack
        header.append("taken for")
        for row, name in zip(rows, summary["variables"], strict=True):
            row.append(quantities[name]["quantity"] if name in quantities else "")
    scale = summary.get("ensemble_scale", 1)
    note = ""
    if scale != 1:
        note = f"The spread is after hybrid.ensemble_scale, which multiplied the members' own by {scale:g}."
    return Table("Analysed variables", header, rows, note)


def _cost_table(summary: Summary) -> Table:
    """Tabulate J before and after the minimisation, its final terms, and whether the minimisation converged."""
    terms = [summary["cost"][name] for name in ("initial", "final", "static", "ensemble", "observations")]
    return Table(
        title="Cost function",
        header=["initial J", "final J", "static", "ensemble", "observations", "iterations", "converged"],
        rows=[[*terms, summary["iterations"], summary["converged"]]],
        note="With the right errors, the final J is about half the number of reports that were used.",
    )


def _winds_table(summary: Summary) -> Table:
    """Tabulate the imbalance of the increment and the effect of localisation on the wind, as far as they are known."""
    rows = []
    notes = []
    if "imbalance" in summary:
        rows.append(["ageostrophic over whole wind increment", summary["imbalance"]])
        notes.append(
            "The first is 0 for an increment in geostrophic balance, and about 1 if only the wind moved. Far above"
            " 1, the heights moved without their winds, and static.balance or more ensemble weight would help."
        )
    if "wind_variance_ratio" in summary:
        rows.append(["localised over raw wind variance", summary["wind_variance_ratio"]])
        notes.append("Localising a transformed wind changes its variance by the last factor, which should be near 1.")
    return Table("Winds", ["ratio", "value"], rows, " ".join(notes))


def _auto_tables(summary: Summary) -> list[Table]:
    """Return a table of the values that `auto` fitted, or no table if it was not used."""
    if "auto" not in summary:
        return []
    title = f"Fitted by auto to {summary['fitted_on']} innovations, with 95 % intervals"
    return [_records_table(title, summary["auto"])]


def _analysis_tables(summary: Summary) -> list[Table]:
    """Return the tables of one analysis."""
    return [
        _departures_table(summary),
        _variables_table(summary),
        Table("Observations", ["status", "count"], list(summary["observations"].items())),
        _cost_table(summary),
        _winds_table(summary),
        *_auto_tables(summary),
    ]


def _forecast_table(summary: Summary) -> Table:
    """Tabulate each group's departures from the background and the longest forecast, each beside persistence."""
    groups = summary.get("verification", {})
    rows = [
        [
            with_units(name, scores["units"]),
            scores["count"],
            scores["background"]["mean"],
            scores["background"]["rms"],
            scores["persistence"]["rms"][0],
            scores["forecast"]["rms"][-1],
            scores["persistence"]["rms"][-1],
        ]
        for name, scores in groups.items()
    ]
    longest_lead = ""
    if groups:
        first_group = next(iter(groups.values()))
        longest_lead = f"+{first_group['lead_h'][-1]:g} h"
    header = ["reports", "count", "background mean", "background RMS", "last report RMS"]
    header += [f"{longest_lead} RMS", f"{longest_lead} persistence"]
    note = "Persistence takes a station's own last report as its forecast."
    return Table(f"Observed minus forecast in {scored_cycles(summary)}", header, rows, note)


def _withheld_table(summary: Summary) -> Table:
    """Tabulate the RMS departures from the background and the analysis, for each group with withheld reports."""
    rows = []
    for name, scores in summary.get("verification", {}).items():
        label = with_units(name, scores["units"])
        withheld = scores["withheld"]
        screened = scores.get("withheld_screened", withheld)
        if withheld["count"]:
            rows.append([label, withheld["count"], withheld["background"]["rms"], withheld["analysis"]["rms"]])
        if 0 < screened["count"] < withheld["count"]:
            rms = screened["background"]["rms"], screened["analysis"]["rms"]
            rows.append([f"{label}, screened", screened["count"], *rms])
    return Table("At withheld reports", ["reports", "count", "background RMS", "analysis RMS"], rows)


def _truth_table(summary: Summary) -> Table:
    """Tabulate each variable's mean errors against the truth, and its spread. A run with no truth gets no rows."""
    columns = [("rmse", "analysis"), ("rmse", "background"), ("spread", "background"), ("bias", "analysis")]
    rows = []
    if summary["rmse"]:
        for name in summary["variables"]:
            scores = [summary[score].get(stage, {}).get(name) for score, stage in columns]
            rows.append([with_units(name, summary["units"][name]), *scores])
    header = ["variable", "analysis RMSE", "background RMSE", "background spread", "analysis bias"]
    return Table(f"Against the truth: means over {scored_cycles(summary)}", header, rows)


def _seeds_table(summary: Summary) -> Table:
    """Tabulate each seed's analysis error, and their mean with its interval. One run, or no truth, gives no rows."""
    names = summary["variables"]
    rows = []
    if "by_seed" in summary and summary["rmse"]:
        errors = {seed: scores["rmse"] for seed, scores in summary["by_seed"].items()}
        errors |= {"mean": summary["rmse"], "± (95 %)": summary["rmse_interval"]}
        rows = [[label, *(by_stage["analysis"][name] for name in names)] for label, by_stage in errors.items()]
    return Table("Analysis RMSE by seed", ["seed", *(with_units(name, summary["units"][name]) for name in names)], rows)


def _estimates_table(summary: Summary) -> Table:
    """Tabulate the last estimate of each of the model's parameters, with its spread. With seeds, both are means."""
    rows = [[name, value, summary["estimate_spread"][name]] for name, value in summary.get("estimate", {}).items()]
    return Table("Estimated parameters, after the last cycle", ["parameter", "estimate", "spread"], rows)


def _desroziers_table(summary: Summary) -> Table:
    """Tabulate each group's RMS departures over a run, and Desroziers's estimates of its errors over those assumed."""
    columns = "count", "background_rms", "analysis_rms", "observation_error_ratio", "spread_ratio"
    rows = []
    for group, departures in summary["departures"].items():
        rows.append([group, *(departures[column] for column in columns)])
    header = ["network", "count", "background RMS", "analysis RMS", "σo diagnosed / assumed", "σb diagnosed / spread"]
    note = (
        "The ratios are Desroziers's estimates, and 1 is right. Above 1, the assumed error or the spread is too small. "
        "Both lean towards what the analysis assumed, so a large static part raises the second whatever the spread."
    )
    return Table("Against the observations", header, rows, note)


def _noise_table(summary: Summary) -> Table:
    """Tabulate the tendency in the first hour after an analysis beside a settled forecast's, if they were measured."""
    rows = []
    if noise := summary.get("noise"):
        units = summary["units"].get(noise["variable"], "")
        rows.append([with_units(noise["variable"], f"{units}/h"), noise["tendency"], noise["settled"], noise["excess"]])
    note = "The settled one is that of the oldest forecast. A large excess calls for cycling.initialisation."
    return Table("Noise: mean absolute tendency", ["variable", "first hour", "settled", "excess"], rows, note)


def _cycling_tables(summary: Summary) -> list[Table]:
    """Return the tables of a cycling run."""
    by_region = summary.get("rmse_by_region", {})
    weight_rows = [[summary["static_weight"]]] if "static_weight" in summary else []
    return [
        _truth_table(summary),
        _records_table("Analysis RMSE by region", [{"region": name, **errors} for name, errors in by_region.items()]),
        _seeds_table(summary),
        _estimates_table(summary),
        _forecast_table(summary),
        _withheld_table(summary),
        _desroziers_table(summary),
        Table("Adaptive weight", ["mean static weight"], weight_rows),
        _noise_table(summary),
        _winds_table(summary),
    ]


def _outside_tables(summary: Summary) -> list[Table]:
    """Return the tables of a run with an outside model."""
    means = _records_table(f"Observed minus model in {scored_cycles(summary)}", summary["means"])
    return [means, _forecast_table(summary), _withheld_table(summary)]


def _routine_tables(summary: Summary) -> list[Table]:
    """Return the tables of a routine: the new analyses, the excluded stations, its gaps, and what it waits for."""
    return [
        _records_table("Observed minus model in the new analyses", summary["departures"]),
        _records_table("The same at withheld reports", summary.get("withheld", [])),
        _records_table("Stations that are excluded, since they keep failing the checks", summary["excluded"]),
        _records_table("Times without an analysis", summary["skipped"]),
        _records_table("Waiting for", [summary["waiting"]] if summary["waiting"] else []),
    ]


def _compared_scores_tables(summary: Summary) -> list[Table]:
    """Return the tables that compare single analyses, runs on real reports, or runs with a truth."""
    if "fits" in summary:
        withheld = [fit | {"status": "withheld_screened"} for fit in summary["fits"] if fit["status"] == "withheld"]
        return [_records_table("Observed minus model", [fit for fit in summary["fits"] if fit not in withheld])]
    if "background_scores" in summary:
        title = "RMS departure from the background, and its change from the first run with a 95 % interval"
        return [
            _records_table(title, summary["background_scores"]),
            _records_table("From the analysis at withheld reports, likewise", summary["scores"]),
            _records_table("From the longest forecast, likewise", summary["forecast_scores"]),
        ]
    title = "Analysis RMSE, and its change from the first run with a 95 % interval"
    if "seeds" in summary:
        title += f" over {len(summary['seeds'])} seeds"
    return [
        _records_table(title, summary["scores"]),
        _records_table("Analysis RMSE by region, likewise", summary.get("region_scores", [])),
        _records_table("Forecast RMSE, likewise", summary["forecast_scores"]),
    ]


def _comparison_tables(summary: Summary) -> list[Table]:
    """Return the tables of a comparison: the scores, and the settings in which the runs differ."""
    differences = _records_table("Settings that differ from the first run's", summary.get("differences", []))
    return [*_compared_scores_tables(summary), replace(differences, is_detail=True)]


def _inspection_tables(summary: Summary) -> list[Table]:
    """Return the tables of what an inspected file holds."""
    return [
        Table("File", ["", ""], list(summary["facts"].items())),
        _records_table("Variables", summary["variables"]),
        _records_table("Reports", summary.get("reports", [])),
    ]


def _sweep_tables(summary: Summary) -> list[Table]:
    """Return the tables of a sweep or a search: all its points, and the best one."""
    best_rows = [
        [with_units(name, summary["units"][name]), value, summary["standard_error"][name]]
        for name, value in summary["best"].items()
    ]
    points = _records_table("Points, with the 95 % interval of their difference from the best", summary["points"])
    return [replace(points, is_detail=True), Table("Best point", ["parameter", "value", "standard error"], best_rows)]


def _fit_tables(summary: Summary) -> list[Table]:
    """Return the tables of a tuning that fitted its parameters: any rounds, the estimates, and the withheld scores."""
    tables = [_records_table("Rounds of cycling: the values run, and their score", summary.get("rounds", []))]
    if "auto" in summary:
        tables += _auto_tables(summary)
    else:
        title = f"From {summary['observations']['used']} innovations, with 95 % intervals"
        tables.append(_records_table(title, summary["parameters"]))
    withheld = [{"variable": name, **scores} for name, scores in summary.get("withheld", {}).items()]
    tables.append(_records_table("Tuned analysis at the withheld observations", withheld))
    return tables


def _averaging_suffix(summary: Summary) -> str:
    """Return the words that mark a title's figures as means over cycles, or nothing for a single analysis."""
    return "" if summary["kind"] == "analysis" else ", mean of a cycle"


def _analysis_error_tables(summary: Summary) -> list[Table]:
    """Return the tables of the stated analysis error and the degrees of freedom for signal, if they were computed."""
    error = summary.get("analysis_error")
    if not error:
        return []
    accuracy = "exact"
    if error["draws"]:
        accuracy = f"from {error['draws']} draws, within {error['sampling_error']:.0%} at a point"
    units = summary.get("units", {})
    error_rows = [[with_units(name, units.get(name, "")), rms] for name, rms in error["rms"].items()]
    signal_rows = [[report_type, dfs] for report_type, dfs in summary["dfs_by_type"].items()]
    signal_rows.append(["all", summary["dfs"]])
    return [
        Table(f"Stated analysis error, {accuracy}", ["variable", "RMS"], error_rows),
        Table(
            title=f"Degrees of freedom for signal{_averaging_suffix(summary)}",
            header=["reports", "DFS"],
            rows=signal_rows,
            note="How many independent values the analysis took from the reports.",
        ),
    ]


def _impact_tables(summary: Summary) -> list[Table]:
    """Return the tables of the impact of each type of report and of the most harmful stations, if it was computed."""
    impact = summary.get("impact")
    if not impact:
        return []
    sensitivity = impact["sensitivity"]
    target = "the withheld reports" if sensitivity == "withheld" else f"the forecast, by the {sensitivity}"
    rows = []
    for report_type, share in impact["by_type"].items():
        count = impact["count"][report_type]
        rows.append([report_type, count, share, share / (count or 1)])
    rows.append(["sum", None, impact["estimated"], None])
    rows.append(["true change", None, impact["actual"], None])
    return [
        Table(
            title=f"Impact on {target}{_averaging_suffix(summary)}; negative is good",
            header=["reports", "count", "impact", "per report"],
            rows=rows,
            note="The shares should sum to the true change.",
        ),
        Table("Most harmful stations", ["station", "impact"], list(impact["most_harmful"].items())),
    ]


def summary_tables(summary: Summary) -> list[Table]:
    """Return the tables for a summary of any kind, the main ones first. Tables without rows are left out."""
    match summary["kind"]:
        case "analysis":
            tables = _analysis_tables(summary)
        case "cycling":
            tables = _cycling_tables(summary)
        case "single_obs":
            tables = [_records_table("Increment at the observation", summary["single_obs"])]
        case "comparison":
            tables = _comparison_tables(summary)
        case "outside":
            tables = _outside_tables(summary)
        case "routine":
            tables = _routine_tables(summary)
        case "inspection":
            tables = _inspection_tables(summary)
        case "tuning":
            tables = _sweep_tables(summary) if "points" in summary else _fit_tables(summary)
        case "calibration":
            tables = [_records_table(f"From {summary['samples']:g} independent samples", summary["statistics"])]
        case _:
            tables = [_records_table("Checks", summary["checks"])]
    tables += _analysis_error_tables(summary)
    tables += _impact_tables(summary)
    return [table for table in tables if table.rows]
