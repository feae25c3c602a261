"""Work out from a command's summary a few sentences on how it went and what to try next."""

from collections.abc import Iterator, Sequence

import numpy as np

from hybridvar.report.text import Summary, scored_cycles

# If B and R are right, 2J/p has the standard deviation √(2/p). Within so many of those, or this close, it counts as 1.
_COST_DEVIATIONS = 2.5
_COST_TOLERANCE = 0.1
_FEWEST_FOR_COST = 30  # used reports; with fewer, 2J/p is not judged
_MANY_REJECTIONS = 0.1  # as a share of the used reports
_LOW_SPREAD = 0.8  # as a share of the error
_HIGH_SPREAD = 1.25
_MOST_PARAMETERS = 3  # that the verdict of a tuning names
_PURE_NUMBERS = "1", "1e-3", "0.001"  # CF's units of a fraction and of a salinity, which would read as a second number
_SAME_GAIN = 0.005  # Gains that differ by less are given as one.


def _quantity(value: float | None, units: str = "") -> str:
    """Return a value to three digits with its units, if it has any, or "not known" for None."""
    if value is None:
        return "not known"
    number = f"{float(f'{value:.3g}'):g}"  # which writes 1530 without an exponent
    return number if units in _PURE_NUMBERS else f"{number} {units}".strip()


def _departure_sentences(summary: Summary) -> Iterator[str]:
    """Say how the RMS departure of the commonest variable changed, at the used reports and at the withheld ones."""
    descriptions = {"used": "that were used", "withheld": "that were withheld, which is the fair test"}
    for status, description in descriptions.items():
        by_variable = summary["departures"].get(status)
        if not by_variable:
            continue
        name = max(by_variable, key=lambda variable: by_variable[variable]["count"])
        units = summary["units"][name]
        before = by_variable[name]["background"]["rms"]
        after = by_variable[name]["analysis"]["rms"]
        yield (
            f"The RMS departure of {name} went from {_quantity(before, units)} to {_quantity(after, units)} at the"
            f" reports {description}."
        )
        if status == "withheld" and after > before:
            yield (
                "So the analysis is worse than the background there. Try shorter lengths, or larger observation errors."
            )


def _cost_sentence(final_cost: float, used: int, is_auto: bool) -> str:
    """Say whether the assumed errors fit the departures, by how near 2J/p is to 1 for the p reports that were used."""
    ratio = 2 * final_cost / used
    if abs(ratio - 1) < max(_COST_TOLERANCE, _COST_DEVIATIONS * np.sqrt(2 / used)):
        return (
            f"The departures are about as large as the assumed errors predict: 2J/p is {ratio:.2f}, where 1 is right."
        )
    fault = "small" if ratio > 1 else "large"
    advice = "" if is_auto else " Try static: auto, or hybridvar tune."
    return f"The assumed errors are too {fault} for these departures: 2J/p is {ratio:.3g}, where 1 is right.{advice}"


def _analysis_sentences(summary: Summary) -> Iterator[str]:
    """Judge one analysis by the reports that it used, its fit to them, its convergence and its final cost."""
    counts = summary["observations"]
    used = counts["used"]
    rejected = sum(counts.get(reason, 0) for reason in ("background_check", "buddy_check", "out_of_range"))
    yield f"The analysis used {used:,} of {sum(counts.values()):,} reports, and its checks rejected {rejected:,}."
    if not used:
        if not any(summary["largest_increment"].values()):
            yield "So it equals the background."
        yield "The table of observations says what became of them."
        return
    yield from _departure_sentences(summary)
    if not summary["converged"]:
        yield "The minimisation did not converge, so raise solver.max_iterations before anything else."
    final_cost = summary["cost"]["final"]
    if final_cost is not None and used >= _FEWEST_FOR_COST:
        yield _cost_sentence(final_cost, used, is_auto="auto" in summary)
    if rejected > _MANY_REJECTIONS * used:
        yield "That many rejections point to a wrong unit or time, or to a σ that is too small."
    if "withheld" not in summary["departures"]:
        yield "To learn how good it is away from its own reports, set observations.withhold: 0.2."


def _spread_advice(method: str, spread: float, error: float) -> str:
    """Return what to try next, given the background's spread and its true error."""
    if method == "sekf" and not _LOW_SPREAD <= spread / error <= _HIGH_SPREAD:
        return "Try another σ in static.variables."
    if spread < _LOW_SPREAD * error:
        return "Try more inflation or relaxation."
    if spread > _HIGH_SPREAD * error:
        return "Try less inflation."
    return "Next, try hybridvar tune."


def _truth_sentences(summary: Summary) -> Iterator[str]:
    """Give the first variable's errors against the truth, and judge its spread or else suggest an ensemble."""
    name = summary["variables"][0]
    units = summary["units"][name]
    background_error = summary["rmse"]["background"][name]
    analysis_error = summary["rmse"]["analysis"][name]
    yield (
        f"The analysis error of {name} is {_quantity(analysis_error, units)}, against"
        f" {_quantity(background_error, units)} for the background."
    )
    spread = summary["spread"].get("background", {}).get(name)
    if spread is not None and background_error:
        advice = _spread_advice(summary["method"], spread, background_error)
        yield f"Its spread is {spread / background_error:.2f} of that error, where 1 is right. {advice}"
    elif summary["method"] in ("3dvar", "oi", "fgat"):
        yield "To see what an ensemble adds, run method: hybrid and compare the two with hybridvar report."


def _verification_sentences(groups: Summary) -> Iterator[str]:
    """Say how far the background lies from the commonest group of reports, and the analysis from its withheld ones."""
    name = max(groups, key=lambda group: groups[group]["count"])
    scores = groups[name]
    units = scores["units"]
    yield f"The background lies {_quantity(scores['background']['rms'], units)} RMS from the commonest reports, {name}."
    withheld = scores["withheld"]
    if withheld["count"]:
        before = _quantity(withheld["background"]["rms"], units)
        after = _quantity(withheld["analysis"]["rms"], units)
        yield f"At those that were withheld, the analysis takes {before} to {after}."
    else:
        yield "To score the analyses too, set observations.withhold: 0.2."


def _cycling_sentences(summary: Summary) -> Iterator[str]:
    """Judge a cycling run against its truth or its reports, whichever it has."""
    yield f"The means are over {scored_cycles(summary)}."
    if summary.get("rmse"):
        yield from _truth_sentences(summary)
    if summary.get("verification"):
        yield from _verification_sentences(summary["verification"])
    if summary.get("converged") is False:
        yield "Some minimisations did not converge, so raise solver.max_iterations."


def _interval_sentence(low: float | None, high: float | None, seeds: Sequence[int]) -> str:
    """Say whether a change may be chance, from the ends of its 95 % interval in %, which are None if unknown."""
    if low is None or high is None or low <= 0 <= high:
        return "That may be chance, since the 95 % interval does not rule out zero. Run more cycles, or other seeds."
    if seeds:
        return f"The 95 % interval is {low:+.0f} to {high:+.0f} %, from {len(seeds)} seeds."
    return f"The 95 % interval is {low:+.0f} to {high:+.0f} %. Confirm it with another seed or period."


def _judged_variable(rows: Sequence[Summary], commonest: str | None) -> str:
    """Return the variable by which runs are compared: the commonest reports if they are scored, or else the first."""
    variables = [row["variable"] for row in rows]
    return commonest if commonest is not None and commonest in variables else variables[0]


def _comparison_sentences(summary: Summary) -> Iterator[str]:
    """Say how the best of the other runs compares with the first in one variable, and whether that may be chance."""
    rows = summary.get("background_scores") or summary.get("scores")
    if not rows:
        yield "These analyses are compared by their fit to the reports. Only withheld reports can tell which is better."
        return
    variable = _judged_variable(rows, summary.get("commonest"))
    reference, *other_runs = (row for row in rows if row["variable"] == variable)
    compared = [row for row in other_runs if row["change_%"] is not None]
    if not compared:
        error = _quantity(reference["RMSE"])
        yield f"The error of {reference['run']} in {variable} is {error}. Give more runs to compare it with."
        return
    best = min(compared, key=lambda row: row["change_%"])
    change = best["change_%"]
    direction = "less" if change < 0 else "more"
    opening = f"The best of the other runs is {best['run']}, whose" if len(compared) > 1 else f"For {best['run']}, the"
    yield f"{opening} error in {variable} is {abs(change):.0f} % {direction} than for {reference['run']}."
    yield _interval_sentence(best["from_%"], best["to_%"], summary.get("seeds", ()))


def _tuning_sentences(summary: Summary) -> Iterator[str]:
    """Give the first few values that a tuning found, and say how many the reports determine poorly."""
    findings = []
    for name, value in summary["best"].items():
        shown = _quantity(value, summary["units"].get(name, "")) if isinstance(value, float) else value
        findings.append(f"{name} = {shown}")
    if findings:
        listed = ", ".join(findings[:_MOST_PARAMETERS])
        if len(findings) > _MOST_PARAMETERS:
            listed += f", and {len(findings) - _MOST_PARAMETERS} more in the table"
        yield f"Tuning found {listed}."
    else:
        yield "There were too few reports to fit anything."
    poorly_determined = summary.get("poorly_determined")
    if poorly_determined:
        subject = "it" if len(findings) == 1 else f"{len(poorly_determined)} of them"
        yield f"The reports say little about {subject}. Use more dates, or tune fewer parameters."
    yield "tuned.yaml is ready to run. Score it on dates or seeds that were not used here."


def _single_obs_sentences(summary: Summary) -> Iterator[str]:
    """Give the gain at a single observation, or its range over the weights that were tried."""
    gains = [row["gain"] for row in summary["single_obs"]]
    name = summary["observation"]["variable"]
    share = f"{gains[0]:.0%}" if np.ptp(gains) < _SAME_GAIN else f"{min(gains):.0%} to {max(gains):.0%}"
    yield (
        f"At its own place, one report of {name} moves the analysis by {share} of its departure. The maps show how far"
        " it reaches."
    )
    if len(gains) == 1:
        yield "To compare the static and the ensemble covariance, give --weights 1,1/2,0."


def _routine_sentences(summary: Summary) -> Iterator[str]:
    """Say how far a routine has come, and what it waits for."""
    if summary["cycles"]:
        yield f"The last analysis is valid at {summary['valid_time']}. It is number {summary['cycles']}."
    if waiting := summary["waiting"]:
        yield f"The next is for {waiting['time']}. {waiting['reason']}"


def _calibration_sentences(summary: Summary) -> Iterator[str]:
    """Say how many samples a calibrated covariance rests on, and how to use it."""
    times = "one time" if summary["times"] == 1 else f"{summary['times']} times"
    yield f"The covariance comes from {summary['samples']:g} independent samples at {times}."
    yield "Name this folder as static.file. Samples seldom have the size of the true error, so then tune static.scale."


def _check_sentences(summary: Summary) -> Iterator[str]:
    """Say that all self-tests passed, or how many failed and which was the first."""
    checks = summary["checks"]
    failed = [check["name"] for check in checks if not check["passed"]]
    if failed:
        yield f"{len(failed)} of {len(checks)} checks failed. Start with this one: {failed[0]}."
    else:
        yield f"All {len(checks)} checks passed, so the configuration is ready to run."


_SENTENCES_BY_KIND = {
    "analysis": _analysis_sentences,
    "cycling": _cycling_sentences,
    "outside": _cycling_sentences,
    "routine": _routine_sentences,
    "comparison": _comparison_sentences,
    "tuning": _tuning_sentences,
    "single_obs": _single_obs_sentences,
    "calibration": _calibration_sentences,
}


def verdict(summary: Summary) -> str:
    """Return a short paragraph on how a command went and what to try next, with the most helpful type of report."""
    sentences_of = _SENTENCES_BY_KIND.get(summary["kind"], _check_sentences)
    sentences = list(sentences_of(summary))
    impact_by_type = summary.get("impact", {}).get("by_type", {})
    if len(impact_by_type) > 1 and min(impact_by_type.values()) < 0:
        most_helpful = min(impact_by_type, key=impact_by_type.get)
        sentences.append(f"The reports that helped most are of the type {most_helpful}.")
    return " ".join(sentences)
