"""Build the pages of a cycling run and of a comparison. Both draw the same figures, with a line for each run."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hybridvar.diagnostics.intervals import independent_interval
from hybridvar.geometry import Space
from hybridvar.io.store.history import after_spin_up, change_of, has_truth, mean_of, over_seeds
from hybridvar.report.impact import impact_sections
from hybridvar.report.page import COLOURS, MainMap, Section, legend_above, lines_of, page, panel_for_each, panels, style
from hybridvar.report.soundings import Runs, moments_of, sounding_sections
from hybridvar.report.structure import spectra_side_by_side, structure_sections
from hybridvar.report.text import Summary, with_units

# A Draw takes a panel, one run's history of one variable or group, and the colour and label of that run's line.
Draw = Callable[[Any, xr.Dataset, dict[str, str]], None]
_MOST_POINTS = 400  # on a line; a longer series is averaged in blocks
_MOST_GROUPS = 12
_FEWEST_IN_BIN = 50  # reports; a bin of spread with fewer is not drawn
_PANEL_HEIGHT = 2.7  # inches
_TITLE_PAD = 13  # points, which leave room for a factor such as 1e−7 above the axis
_LINE_KEY = "Solid: RMS. Dotted: mean."


def _plot_series(panel: Any, values: xr.DataArray, dashes: str = "-", **line: Any) -> None:
    """Plot values against the cycle, without the missing ones. A long series is averaged in blocks."""
    values = values.dropna("cycle")
    if values.size:
        block_means = values.coarsen(cycle=math.ceil(values.size / _MOST_POINTS), boundary="trim").mean()
        panel.plot(block_means["cycle"], block_means, dashes, linewidth=1, marker="." * (values.size == 1), **line)
    panel.set_xlabel("cycle")
    panel.locator_params(axis="x", integer=True)


def _panelled_section(runs: Runs, dimension: str, draw: Draw, title: str, caption: str, columns: int = 3) -> Section:
    """Return a section with a panel for each entry of `dimension`, in which `draw` draws every run that has it.

    The dimension is "variable", or "group" for the groups of observations. The first run decides the panels.
    """
    first_run = next(iter(runs.values()))
    figure, axes = panel_for_each(first_run[dimension].values, columns, height=_PANEL_HEIGHT)
    units = first_run["observed_units" if dimension == "group" else "units"]
    for panel, name in axes:
        panel.set_title(with_units(str(name), str(units.loc[name].item())), pad=_TITLE_PAD)
        for run, line in lines_of(runs):
            if name in run[dimension].values:
                draw(panel, run.sel({dimension: name}), line)
    legend_above(figure)
    return Section.of(title, figure, caption)


def _draw_errors_by_cycle(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    """Draw the RMSE and the bias of the analysis against the cycle."""
    _plot_series(panel, run["rmse_analysis"], **line)
    _plot_series(panel, run["bias_analysis"], ":", color=line["color"])
    panel.axhline(0, color="0.6", linewidth=0.5)
    panel.set_ylabel("RMSE and bias")


def _draw_errors_by_lead(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    """Draw the mean RMSE and bias of the forecasts against the lead time, with the analysis at 0 h."""
    leads = [0, *run["lead"].values]
    rmse = [run["rmse_analysis"].mean(), *run["rmse_forecast"].mean("cycle")]
    bias = [run["bias_analysis"].mean(), *run["bias_forecast"].mean("cycle")]
    panel.plot(leads, rmse, "o-", markersize=3, **line)
    panel.plot(leads, bias, ".:", markersize=3, color=line["color"])
    panel.set(xlabel="lead time (h)", ylabel="RMSE and bias")


def _draw_departures_by_lead(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    """Draw the RMS and the mean of observed minus forecast against the lead time.

    A run with a truth also shows the analysis, at 0 h. A run on real reports shows persistence instead.
    """
    is_twin = has_truth(run)
    counts = "obs_count" if is_twin else "verifying_count"
    for moment, power, dashes, moment_line in moments_of(line):
        of_analysis = mean_of(run, f"an_depar_{moment}") if is_twin else np.nan
        of_forecasts = mean_of(run, f"forecast_depar_{moment}", counts)
        panel.plot([0, *run["lead"].values], np.r_[of_analysis, of_forecasts] ** power, dashes, **moment_line)
    if not is_twin:
        persistence_rms = mean_of(run, "persistence_depar_square", counts) ** 0.5
        panel.plot(run["lead"], persistence_rms, "--", color="0.5")
    panel.set(xlabel="lead time (h)", ylabel="observed − forecast")


def _draw_departures_by_cycle(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    """Draw the RMS and the mean of the innovations against the cycle."""
    _plot_series(panel, run["fg_depar_square"] ** 0.5, **line)
    _plot_series(panel, run["fg_depar_mean"], ":", color=line["color"])
    panel.set_ylabel("observed − background")


def _has_ensemble(run: xr.Dataset) -> bool:
    """Return whether a run's history holds the statistics of an ensemble."""
    return bool({"rank_count", "binned_count"} & set(run))


def _draw_spread_over_error(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    """Draw the background's spread over its RMSE against the cycle, if the run has an ensemble."""
    if not _has_ensemble(run):
        return
    _plot_series(panel, run["spread_background"] / run["rmse_background"], **line)
    panel.axhline(1, color="0.4", linewidth=0.7)
    panel.set_ylabel("spread / error (no unit)")


def _draw_rank_histogram(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    """Draw the histogram of the truth's rank among the members, scaled so that flat is 1, if the run has members."""
    if not _has_ensemble(run):
        return
    counts = run["rank_count"].sum("cycle").values
    panel.stairs(counts / counts.mean(), np.linspace(0, 1, len(counts) + 1), linewidth=1.5, **line)
    panel.axhline(1, color="0.4", linewidth=0.7)
    panel.set(xlabel="share of the members below the truth", ylabel="frequency / expected")


def _draw_innovation_variance(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
    """Draw the innovation variance against the ensemble variance in each bin of spread, if the run has an ensemble.

    A dotted line shows the ensemble variance plus R, which a right spread would give.
    """
    if not _has_ensemble(run):
        return
    well_filled = (run["binned_count"].sum("cycle") >= _FEWEST_IN_BIN).values
    if well_filled.sum() < 2:  # one point shows no relation
        return
    ensemble_variance = mean_of(run, "binned_ensemble_variance", "binned_count")[well_filled]
    innovation_variance = mean_of(run, "binned_fg_depar_square", "binned_count")[well_filled]
    # The bins are of spread over error, so they need not be in the order of the spread itself.
    order = np.argsort(ensemble_variance.values)
    ensemble_variance = ensemble_variance[order]
    panel.plot(ensemble_variance, innovation_variance[order], "o-", markersize=3, **line)
    panel.plot(ensemble_variance, ensemble_variance + mean_of(run, "obs_variance"), ":", color="0.3")
    panel.set(xlabel="ensemble variance", ylabel="innovation variance")
    panel.locator_params(axis="x", nbins=3)


def _scheme_section(runs: Runs) -> Section:
    """Plot the figures that have one value in each cycle, such as the inflation factor, unless they never vary."""
    labels = {
        "inflation": "inflation factor",
        "static_weight": "static weight",
        "effective_size": "effective number of particles",
        "iterations": "iterations",
        "imbalance": "ageostrophic / whole wind increment",
    }

    def varies(name: str) -> bool:
        values = np.concatenate([[], *(run[name].values.ravel() for run in runs.values() if name in run)])
        return len(np.unique(values[np.isfinite(values)])) > 1

    title = "Inflation, minimisation and balance"
    caption = "Inflation multiplies the analysis perturbations." if varies("inflation") else ""
    names = list(filter(varies, labels))
    if not names:
        return Section(title, caption)
    figure, axes = panel_for_each(names, height=_PANEL_HEIGHT)
    for panel, name in axes:
        for run, line in lines_of(runs):
            if name in run:
                _plot_series(panel, run[name], **line)
        panel.set_ylabel(labels[name])
    legend_above(figure)
    return Section.of(title, figure, caption)


def _noise_section(runs: Runs) -> Section:
    """Plot the mean absolute tendency in each time step after the analysis, beside that of a settled forecast."""
    figure, (panel,) = panels(1, height=_PANEL_HEIGHT)
    for run, line in lines_of(runs):
        if "tendency" in run:
            hours = run["step_end"]
            panel.plot(hours, run["tendency"].mean("cycle"), ".-", markersize=3, **line)
            panel.plot(hours, run["settled_tendency"].mean("cycle"), ":", color=line["color"])
            name = hours.attrs["tendency_of"]
            units = run["units"].to_series().get(name, "")
            panel.set(xlabel="time since the analysis (h)", ylabel=with_units(f"|tendency| of {name}", f"{units}/h"))
    panel.set_ylim(bottom=0)
    legend_above(figure)
    caption = "Solid: the forecast from the analysis. Dotted: the oldest one, which has settled."
    return Section.of("Noise", figure, caption)


def _estimates_section(runs: Runs, names: Sequence[str]) -> Section:
    """Plot the estimate of each of these parameters against the cycle, between two of its spreads to either side."""
    figure, axes = panel_for_each(names, height=_PANEL_HEIGHT)
    for panel, name in axes:
        for run, line in lines_of(runs):
            if "estimate" in run and name in run["parameter"].values:
                estimate = run["estimate"].sel(parameter=name)
                margin = 2 * run["estimate_spread"].sel(parameter=name)
                _plot_series(panel, estimate, **line)
                _plot_series(panel, estimate - margin, ":", color=line["color"])
                _plot_series(panel, estimate + margin, ":", color=line["color"])
        panel.set_ylabel(name)
    legend_above(figure)
    return Section.of("Estimated parameters", figure, "After each analysis. Dotted: two spreads to either side.")


def _ensemble_sections(runs: Runs) -> Iterator[Section]:
    """Yield the sections that judge the spread against the truth and the innovations, as far as any run allows."""
    if any("rank_count" in run for run in runs.values()):
        caption = "Of the background. 1 is right."
        yield _panelled_section(runs, "variable", _draw_spread_over_error, "Spread against error", caption)
        caption = "Of the truth among the background members. Flat is right; a U is too little spread."
        yield _panelled_section(runs, "variable", _draw_rank_histogram, "Rank histograms", caption)
    if any("binned_count" in run for run in runs.values()):
        title = "Innovation variance against spread"
        caption = (
            "In bins of spread, in squared units. Dotted: ensemble variance plus R, which a right spread would give."
        )
        yield _panelled_section(runs, "group", _draw_innovation_variance, title, caption, columns=4)


def _history_sections(whole: Runs, scored: Runs) -> Iterator[Section]:
    """Yield all the sections that are drawn from the runs' histories.

    `whole` has every cycle, and `scored` has the same runs without their spin-up.
    """
    first_run = next(iter(scored.values()))
    if has_truth(first_run):
        caption = f"Against the truth. {_LINE_KEY}"
        yield _panelled_section(whole, "variable", _draw_errors_by_cycle, "Analysis error", caption)
        caption = f"Against the truth, after the spin-up. {_LINE_KEY}"
        yield _panelled_section(scored, "variable", _draw_errors_by_lead, "Forecast error", caption)
    estimated = [str(name) for run in whole.values() if "estimate" in run for name in run["parameter"].values]
    if estimated:
        yield _estimates_section(whole, list(dict.fromkeys(estimated)))
    yield from _ensemble_sections(scored)
    if "group" in first_run.dims:
        caption = _LINE_KEY
        yield _panelled_section(whole, "group", _draw_departures_by_cycle, "Departures by cycle", caption, columns=4)
        if not has_truth(first_run):
            caption += " Grey: persistence, the station's own last report before the forecast began."
        if has_truth(first_run) or any(run.sizes["lead"] > 1 for run in scored.values()):  # or it would be one point
            title = "Departures by lead time"
            yield _panelled_section(scored, "group", _draw_departures_by_lead, title, caption, columns=4)
    yield from sounding_sections(scored)
    if any("tendency" in run for run in scored.values()):
        yield _noise_section(scored)
    yield _scheme_section(whole)


def _with_busiest_groups(history: xr.Dataset) -> xr.Dataset:
    """Keep only the groups with the most reports, since real reports can come in more groups than a page can show."""
    if "verifying_count" not in history:
        return history
    counts = over_seeds(history)["verifying_count"].sum("cycle").values
    busiest = np.argsort(-counts)[:_MOST_GROUPS]
    return history.isel(group=np.sort(busiest))


@style()
def run_sections(history: xr.Dataset, spin_up: int) -> list[Section]:
    """Return the sections that show the history of one run, whose first `spin_up` cycles are left out of the means."""
    history = _with_busiest_groups(over_seeds(history))
    return list(_history_sections(whole={"": history}, scored={"": after_spin_up(history, spin_up)}))


def cycling_page(
    history: xr.Dataset,
    space: Space,
    main_map: MainMap | None,
    maps: Sequence[Section],
    structure: xr.Dataset | None,
    summary: Summary,
    configuration: str,
) -> str:
    """Return the HTML page of a cycling run: its `maps`, the reports' impact, its history and its `structure`."""
    sections = [*maps, *impact_sections(summary), *run_sections(history, summary["spin_up"])]
    if structure is not None:
        sections += structure_sections(space, structure)
    return page(f"Cycling: {summary['method']}", summary, sections, configuration, main_map=main_map)


def seeds_page(history: xr.Dataset, summary: Summary, configuration: str, folders: Sequence[str]) -> str:
    """Return the HTML page of a run with several seeds, which shows their means and links to the `folders` of each."""
    sections = [*impact_sections(summary), *run_sections(history, summary["spin_up"])]
    return page(f"Cycling: {summary['method']}", summary, sections, configuration, folders)


def _by_seed_section(runs: Runs) -> Section:
    """Plot each run's analysis error with each seed, and its mean over the seeds with a 95 % interval."""
    first_run = next(iter(runs.values()))
    figure, axes = panel_for_each(first_run["variable"].values, height=3.2)
    for panel, name in axes:
        errors = np.array([run["rmse_analysis"].sel(variable=name).mean("cycle") for run in runs.values()])
        panel.plot(errors, ".-", color="0.75", linewidth=0.5, markersize=4)
        for place, of_run in enumerate(errors):
            panel.errorbar(place, *independent_interval(of_run), fmt="o", color=f"C{place}", capsize=4, zorder=3)
        panel.set_xticks(range(len(runs)), list(runs), rotation=30, horizontalalignment="right")
        title = with_units(str(name), str(first_run["units"].loc[name].item()))
        panel.set(title=title, ylabel="analysis RMSE", xlim=(-0.5, len(runs) - 0.5))
    caption = "The mean over the seeds, with its 95 % interval. A grey line joins the runs of one seed."
    return Section.of("Error by seed", figure, caption)


def _paired_differences_section(runs: Runs) -> Section:
    """Plot each run's change in RMSE from the first run against the lead time, in %, with its 95 % interval."""
    reference_name, reference = next(iter(runs.items()))
    dimension = "variable" if has_truth(reference) else "group"

    def draw_change(panel: Any, run: xr.Dataset, line: dict[str, str]) -> None:
        common_leads = np.intersect1d(run["lead"], reference["lead"])
        counterpart = reference.sel({dimension: run[dimension].item()})
        change, half_width = np.array([change_of(run, counterpart, when) for when in ("analysis", *common_leads)]).T
        hours = [0, *common_leads]
        panel.plot(hours, change, "o-", markersize=3, **line)
        panel.fill_between(hours, change - half_width, change + half_width, color=line["color"], alpha=0.2, linewidth=0)
        panel.set(xlabel="lead time (h)", ylabel="change in RMSE (%)")

    pairing = "by cycle, with 95 % intervals that allow for correlation in time"
    if "seed" in reference.dims and has_truth(reference):
        pairing = f"by seed, with 95 % intervals over the {reference.sizes['seed']} seeds"
    caption = f"From {reference_name}, paired {pairing}. Below 0 is better."
    if dimension == "group":
        caption += (
            " At 0 h it is the analysis at withheld reports. Over a few days the intervals are only a rough guide."
        )
    return _panelled_section(runs, dimension, draw_change, "Paired differences", caption)


def _in_batches(runs: Runs) -> Iterator[tuple[Runs, str]]:
    """Split the runs into batches so small that no colour stands for two runs. Every batch starts with the first run.

    Each comes with a suffix for its titles, such as ", runs 2 to 7", which is empty if one batch holds all the runs.
    """
    names = list(runs)
    if len(names) <= len(COLOURS):
        if names:
            yield runs, ""
        return
    others_per_batch = len(COLOURS) - 1
    for start in range(1, len(names), others_per_batch):
        others = names[start : start + others_per_batch]
        batch = {name: runs[name] for name in (names[0], *others)}
        yield batch, f", runs {start + 1} to {start + len(others)}"


def comparison_sections(runs: Runs, structures: Mapping[str, xr.Dataset | None]) -> list[Section]:
    """Return the sections that compare runs with the first of them. Runs with several seeds are shown by their means.

    `structures` holds the diagnostics of each run's ensemble, or None for a run without them.
    """
    histories = {name: _with_busiest_groups(run) for name, run in runs.items()}
    diagnosed = {name: structure for name, structure in structures.items() if structure is not None}
    sections = []
    with style():
        for batch, suffix in _in_batches(histories):
            batch_sections = [_paired_differences_section(batch)] if len(batch) > 1 else []
            if all("seed" in run.dims and has_truth(run) for run in batch.values()):
                batch_sections.append(_by_seed_section(batch))
            means = {name: over_seeds(run) for name, run in batch.items()}
            batch_sections += _history_sections(whole=means, scored=means)
            sections += [replace(section, title=section.title + suffix) for section in batch_sections]
        for batch, suffix in _in_batches(diagnosed):
            spectra = spectra_side_by_side(batch)
            sections.append(replace(spectra, title=spectra.title + suffix))
    return sections
