"""The pages of a cycling run and of a comparison. Both draw the same figures, with a line for each run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.geometry import Space
from hybridvar.io.store.history import after_spin_up, change_of, has_truth, mean_of
from hybridvar.report.impact import impact_sections
from hybridvar.report.page import COLOURS, Section, legend_above, lines_of, page, panel_for_each, style
from hybridvar.report.soundings import Runs, moments_of, sounding_sections
from hybridvar.report.structure import spectra_side_by_side, structure_sections
from hybridvar.report.tables import Summary, with_units

Draw = Callable[[Any, xr.Dataset, dict[str, str]], None]
_POINTS = 400  # on a line; a longer series is averaged in blocks
_GROUPS = 12


def _series(panel: Any, values: xr.DataArray, dashes: str = "-", **line: Any) -> None:
    values = values.dropna("cycle")
    if values.size:
        blocks = values.coarsen(cycle=-(-values.size // _POINTS), boundary="trim").mean()
        panel.plot(blocks["cycle"], blocks, dashes, linewidth=1, **line)
    panel.set_xlabel("cycle")


def _each(runs: Runs, along: str, draw: Draw, title: str, caption: str, columns: int = 3) -> Section:
    """A panel for each variable or each group of observations, with every run drawn in it."""
    first = next(iter(runs.values()))
    figure, axes = panel_for_each(first[along].values, columns, height=2.7)
    units = first["observed_units" if along == "group" else "units"]
    for panel, key in axes:
        panel.set_title(with_units(str(key), str(units.loc[key].item())))
        for run, line in lines_of(runs):
            if key in run[along].values:
                draw(panel, run.sel({along: key}), line)
    legend_above(figure)
    return Section.of(title, figure, caption)


def _errors(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    _series(panel, run["rmse_analysis"], **line)
    _series(panel, run["bias_analysis"], ":", color=line["color"])
    panel.axhline(0, color="0.6", linewidth=0.5)
    panel.set_ylabel("RMSE and bias")


def _by_lead(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    for score, dashes, extra in ("rmse", "o-", line), ("bias", ".:", {"color": line["color"]}):
        values = [run[f"{score}_analysis"].mean(), *run[f"{score}_forecast"].mean("cycle")]
        panel.plot([0, *run["lead"].values], values, dashes, markersize=3, **extra)
    panel.set(xlabel="lead time (h)", ylabel="RMSE and bias")


def _departures_by_lead(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    for moment, power, dashes, extra in moments_of(line):
        forecasts = mean_of(run, f"forecast_depar_{moment}", "obs_count" if has_truth(run) else "verifying_count")
        values = np.r_[mean_of(run, f"an_depar_{moment}") if has_truth(run) else np.nan, forecasts] ** power
        panel.plot([0, *run["lead"].values], values, dashes, **extra)
    if not has_truth(run):
        panel.plot(run["lead"], mean_of(run, "persistence_depar_square", "verifying_count") ** 0.5, "--", color="0.5")
    panel.set(xlabel="lead time (h)", ylabel="observed − forecast")


def _departures(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    _series(panel, run["fg_depar_square"] ** 0.5, **line)
    _series(panel, run["fg_depar_mean"], ":", color=line["color"])
    panel.set_ylabel("observed − background")


def _spread(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    _series(panel, run["spread_background"] / run["rmse_background"], **line)
    panel.axhline(1, color="0.4", linewidth=0.7)
    panel.set_ylabel("spread / error (no unit)")


def _ranks(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    counts = run["rank_count"].sum("cycle").values
    panel.stairs(counts / counts.mean(), np.linspace(0, 1, len(counts) + 1), linewidth=1.5, **line)
    panel.axhline(1, color="0.4", linewidth=0.7)
    panel.set(xlabel="share of the members below the truth", ylabel="frequency / expected")


def _innovations(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    enough = (run["binned_count"].sum("cycle") >= 50).values
    spread, total = (
        mean_of(run, f"binned_{name}", "binned_count")[enough] for name in ("ensemble_variance", "fg_depar_square")
    )
    spread, total = (own[np.argsort(spread.values)] for own in (spread, total))  # the bins are of spread over error
    panel.plot(spread, total, "o-", markersize=3, **line)
    panel.plot(spread, spread + mean_of(run, "obs_variance"), ":", color="0.3")
    panel.set(xlabel="ensemble variance", ylabel="innovation variance")


def _totals(runs: Runs) -> Section:
    titles = {
        "inflation": "inflation factor",
        "static_weight": "static weight",
        "effective_size": "effective number of particles",
        "iterations": "iterations",
        "imbalance": "ageostrophic / whole wind increment",
    }
    names = [name for name in titles if any(name in run and run[name].notnull().any() for run in runs.values())]
    figure, axes = panel_for_each(names, height=2.7)
    for panel, name in axes:
        for run, line in lines_of(runs):
            if name in run:
                _series(panel, run[name], **line)
        panel.set_ylabel(titles[name])
    legend_above(figure)
    return Section.of("Inflation, minimisation and balance", figure, "Inflation multiplies the analysis perturbations.")


def _figures(whole: Runs, kept: Runs) -> Iterator[Section]:
    """`kept` leaves out the spin-up."""
    scores, first = "Solid: RMS. Dotted: mean.", next(iter(kept.values()))
    if has_truth(first):
        yield _each(whole, "variable", _errors, "Analysis error", f"Against the truth. {scores}")
        yield _each(kept, "variable", _by_lead, "Forecast error", f"Against the truth, after the spin-up. {scores}")
    if any("rank_count" in run for run in kept.values()):
        yield _each(kept, "variable", _with_ensemble(_spread), "Spread against error", "Of the background. 1 is right.")
        caption = "Of the truth among the background members. Flat is right; a U is too little spread."
        yield _each(kept, "variable", _with_ensemble(_ranks), "Rank histograms", caption)
    if any("binned_count" in run for run in kept.values()):
        caption = (
            "In bins of spread, in squared units. Dotted: ensemble variance plus R, which a right spread would give."
        )
        yield _each(kept, "group", _with_ensemble(_innovations), "Innovation variance against spread", caption, 4)
    if "group" in first.dims:
        yield _each(whole, "group", _departures, "Departures by cycle", scores, 4)
        if not has_truth(first):
            scores += " Grey: persistence, the station's own last report before the forecast began."
        yield _each(kept, "group", _departures_by_lead, "Departures by lead time", scores, 4)
    yield from sounding_sections(kept)
    yield _totals(whole)


def _with_ensemble(draw: Draw) -> Draw:
    return lambda panel, run, line: draw(panel, run, line) if {"rank_count", "binned_count"} & set(run) else None


def _busiest(history: xr.Dataset) -> xr.Dataset:
    """Real reports can come in more groups than a page can show."""
    if "verifying_count" not in history:
        return history
    return history.isel(group=np.sort(np.argsort(-history["verifying_count"].sum("cycle").values)[:_GROUPS]))


@style()
def run_sections(history: xr.Dataset, spin_up: int) -> list[Section]:
    history = _busiest(history)
    return list(_figures({"": history}, {"": after_spin_up(history, spin_up)}))


def cycling_page(
    history: xr.Dataset,
    space: Space,
    maps: Sequence[Section],
    structure: xr.Dataset | None,
    summary: Summary,
    configuration: str,
) -> str:
    sections = [*maps, *impact_sections(summary), *run_sections(history, summary["spin_up"])]
    sections += [] if structure is None else structure_sections(space, structure)
    return page(f"Cycling: {summary['method']}", summary, sections, configuration)


def _changes(runs: Runs) -> Section:
    (label, reference), *_ = runs.items()
    along = "variable" if has_truth(reference) else "group"

    def draw(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
        leads, other = np.intersect1d(run["lead"], reference["lead"]), reference.sel({along: run[along].item()})
        change, half = np.array([change_of(run, other, when) for when in ("analysis", *leads)]).T
        panel.plot([0, *leads], change, "o-", markersize=3, **line)
        panel.fill_between([0, *leads], change - half, change + half, color=line["color"], alpha=0.2, linewidth=0)
        panel.set(xlabel="lead time (h)", ylabel="change in RMSE (%)")

    caption = (
        f"From {label}, paired by cycle, with 95 % intervals that allow for correlation in time. Below 0 is better."
    )
    if along == "group":
        caption += (
            " At 0 h it is the analysis at withheld reports. Over a few days the intervals are only a rough guide."
        )
    return _each(runs, along, draw, "Paired differences", caption)


def _in_sets(runs: Runs) -> Iterator[tuple[Runs, str]]:
    """So that no colour stands for two runs. Each set has the first run, and comes with words for its title."""
    names, step = list(runs), len(COLOURS) - 1
    for start in range(1, max(len(runs), 2) if runs else 0, step):
        some = {name: runs[name] for name in (names[0], *names[start : start + step])}
        yield some, f", runs {start + 1} to {start + len(some) - 1}" if len(runs) > len(COLOURS) else ""


def comparison_page(
    runs: Runs, summary: Summary, folders: Sequence[str] = (), structures: Mapping[str, xr.Dataset | None] | None = None
) -> str:
    """`folders` are those beside the page that have a page of their own."""
    with style():
        sections = []
        for some, part in _in_sets({name: _busiest(run) for name, run in runs.items()}):
            own = [*([_changes(some)] if len(some) > 1 else []), *_figures(some, some)]
            sections += [replace(section, title=section.title + part) for section in own]
        diagnosed = {name: each for name, each in (structures or {}).items() if each is not None}
        for some, part in _in_sets(diagnosed):
            section = spectra_side_by_side(some)
            sections.append(replace(section, title=section.title + part))
    return page("Comparison", summary, sections, folders=folders)
