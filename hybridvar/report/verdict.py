"""A few sentences on how a command went and what to try next, worked out from its summary."""

from collections.abc import Iterator

import numpy as np

from hybridvar.report.tables import Summary, scored_cycles

# If B and R are right, 2J/p has the standard deviation √(2/p). Within so many of those, or this close, it counts as 1.
_DEVIATIONS, _CLOSE = 2.5, 0.1


def _sized(value: float | None, units: str = "") -> str:
    return "not known" if value is None else f"{value:.3g} {units}".strip() if units != "1" else f"{value:.3g}"


def _analysis(summary: Summary) -> Iterator[str]:
    counts, units, departures = summary["observations"], summary["units"], summary["departures"]
    used, rejected = counts["used"], counts.get("background_check", 0) + counts.get("buddy_check", 0)
    yield f"The analysis used {used:,} of {sum(counts.values()):,} reports, and its checks rejected {rejected:,}."
    if not used:
        if not any(summary["largest_increment"].values()):
            yield "So it equals the background."
        yield "The table of observations says what became of them."
        return
    for status, where in ("used", "that were used"), ("withheld", "that were withheld, which is the fair test"):
        if found := departures.get(status):
            name = max(found, key=lambda own: found[own]["count"])
            before, after = (_sized(found[name][when]["rms"], units[name]) for when in ("background", "analysis"))
            yield f"The RMS departure of {name} went from {before} to {after} at the reports {where}."
            if status == "withheld" and found[name]["analysis"]["rms"] > found[name]["background"]["rms"]:
                yield (
                    "So the analysis is worse than the background there. Try shorter lengths, or larger observation"
                    " errors."
                )
    if not summary["converged"]:
        yield "The minimisation did not converge, so raise solver.max_iterations before anything else."
    if (final := summary["cost"]["final"]) is not None and used >= 30:
        ratio, advice = 2 * final / used, "" if "auto" in summary else " Try static: auto, or hybridvar tune."
        if abs(ratio - 1) < max(_CLOSE, _DEVIATIONS * np.sqrt(2 / used)):
            yield (
                f"The departures are about as large as the assumed errors predict: 2J/p is {ratio:.2f}, where 1 is"
                " right."
            )
        else:
            yield (
                f"The assumed errors are too {'small' if ratio > 1 else 'large'} for these departures: 2J/p is"
                f" {ratio:.3g}, where 1 is right.{advice}"
            )
    if rejected > 0.1 * used:
        yield "That many rejections point to a wrong unit or time, or to a σ that is too small."
    if "withheld" not in departures:
        yield "To learn how good it is away from its own reports, set observations.withhold: 0.2."


def _cycling(summary: Summary) -> Iterator[str]:
    yield f"The means are over {scored_cycles(summary)}."
    if errors := summary.get("rmse"):
        name = summary["variables"][0]
        units, before, after = summary["units"][name], errors["background"][name], errors["analysis"][name]
        yield (
            f"The analysis error of {name} is {_sized(after, units)}, against {_sized(before, units)} for the"
            " background."
        )
        if (spread := summary["spread"].get("background", {}).get(name)) is not None and before:
            advice = (
                "Try another σ in static.variables."
                if summary["method"] == "sekf" and not 0.8 <= spread / before <= 1.25
                else "Try more inflation or relaxation."
                if spread < 0.8 * before
                else "Try less inflation."
                if spread > 1.25 * before
                else ""
            )
            yield (
                f"Its spread is {spread / before:.2f} of that error, where 1 is right."
                f" {advice or 'Next, try hybridvar tune.'}"
            )
        elif summary["method"] in ("3dvar", "oi", "fgat"):
            yield "To see what an ensemble adds, run method: hybrid and compare the two with hybridvar report."
    if groups := summary.get("verification"):
        name, own = max(groups.items(), key=lambda entry: entry[1]["count"])
        yield (
            f"The background lies {_sized(own['background']['rms'], own['units'])} RMS from the commonest reports,"
            f" {name}."
        )
        if (withheld := own["withheld"])["count"]:
            before, after = (_sized(withheld[when]["rms"], own["units"]) for when in ("background", "analysis"))
            yield f"At those that were withheld, the analysis takes {before} to {after}."
        else:
            yield "To score the analyses too, set observations.withhold: 0.2."
    if summary.get("converged") is False:
        yield "Some minimisations did not converge, so raise solver.max_iterations."


def _comparison(summary: Summary) -> Iterator[str]:
    if not (rows := summary.get("background_scores") or summary.get("scores")):
        yield "These analyses are compared by their fit to the reports. Only withheld reports can tell which is better."
        return
    judged = next((row for row in rows if row["variable"] == summary.get("commonest")), rows[0])["variable"]
    first, *others = (row for row in rows if row["variable"] == judged)
    if not (others := [row for row in others if row["change_%"] is not None]):
        yield (
            f"The error of {first['run']} in {first['variable']} is {_sized(first['RMSE'])}. Give more runs to compare"
            " it with."
        )
        return
    best = min(others, key=lambda row: row["change_%"])
    change = f"{abs(best['change_%']):.0f} % {'less' if best['change_%'] < 0 else 'more'}"
    which = f"The best of the other runs is {best['run']}, whose" if len(others) > 1 else f"For {best['run']}, the"
    yield f"{which} error in {first['variable']} is {change} than for {first['run']}."
    if None in (best["from_%"], best["to_%"]) or best["from_%"] <= 0 <= best["to_%"]:
        yield "That may be chance, since the 95 % interval does not rule out zero. Run more cycles, or other seeds."
    else:
        yield (
            f"The 95 % interval is {best['from_%']:+.0f} to {best['to_%']:+.0f} %. Confirm it with another seed or"
            " period."
        )


def _tuning(summary: Summary) -> Iterator[str]:
    best = [
        f"{name} = {_sized(own, summary['units'].get(name, '')) if isinstance(own, float) else own}"
        for name, own in summary["best"].items()
    ]
    more = f", and {len(best) - 3} more in the table" * (len(best) > 3)
    yield f"Tuning found {', '.join(best[:3])}{more}." if best else "There were too few reports to fit anything."
    if vague := summary.get("poorly_determined"):
        which = "it" if len(best) == 1 else f"{len(vague)} of them"
        yield f"The reports say little about {which}. Use more dates, or tune fewer parameters."
    yield "tuned.yaml is ready to run. Score it on dates or seeds that were not used here."


def _single_obs(summary: Summary) -> Iterator[str]:
    gains, name = [row["gain"] for row in summary["single_obs"]], summary["observation"]["variable"]
    span = f"{gains[0]:.0%}" if np.ptp(gains) < 0.005 else f"{min(gains):.0%} to {max(gains):.0%}"
    yield (
        f"At its own place, one report of {name} moves the analysis by {span} of its departure. The maps show how far"
        " it reaches."
    )
    if len(gains) == 1:
        yield "To compare the static and the ensemble covariance, give --weights 1,1/2,0."


def _calibration(summary: Summary) -> Iterator[str]:
    times = "one time" if summary["times"] == 1 else f"{summary['times']} times"
    yield f"The covariance comes from {summary['samples']:g} independent samples at {times}."
    yield "Name this folder as static.file. Samples seldom have the size of the true error, so then tune static.scale."


def _checks(summary: Summary) -> Iterator[str]:
    failed = [row["name"] for row in summary["checks"] if not row["passed"]]
    yield (
        f"{len(failed)} of {len(summary['checks'])} checks failed. Start with this one: {failed[0]}."
        if failed
        else f"All {len(summary['checks'])} checks passed, so the configuration is ready to run."
    )


_KINDS = {"analysis": _analysis, "cycling": _cycling, "outside": _cycling, "comparison": _comparison, "tuning": _tuning}
_KINDS |= {"single_obs": _single_obs, "calibration": _calibration}


def verdict(summary: Summary) -> str:
    sentences = list(_KINDS.get(summary["kind"], _checks)(summary))
    if len(by_type := summary.get("impact", {}).get("by_type", {})) > 1 and min(by_type.values()) < 0:
        sentences.append(f"The reports that helped most are of the type {min(by_type, key=by_type.get)}.")
    return " ".join(sentences)
