"""Compute the perturbation diagnostics of any ensemble, as a dataset."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.commands.reading.inputs import Fields, Inputs
from hybridvar.commands.results.output import command
from hybridvar.commands.running.real import experiment_of
from hybridvar.config import Config, Source
from hybridvar.covariance.berre import leading_fields
from hybridvar.covariance.empirical import empirical_correlation
from hybridvar.diagnostics.scores import Scores
from hybridvar.diagnostics.structure import HeldPerturbations, Perturbations, control_names, structure
from hybridvar.errors import InputError, warn
from hybridvar.factories.localization import configured_taper, is_empirical
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Space
from hybridvar.geometry.vertical import PRESSURE
from hybridvar.io.fields.datasets import by_valid_time
from hybridvar.io.fields.members import open_ensemble
from hybridvar.io.store.covariance import field_coordinates
from hybridvar.progress import working_on


def statistics_dataset(space: Space, statistics: Scores) -> xr.Dataset:
    """Return statistics as a dataset, with coordinates for the fields, levels and predictors that they run along."""
    levels = {"wind_level": leading_fields(space)}
    if "t" in space.roles:
        levels["t_level"] = space.indices(space.roles["t"])
    coords: dict[str, tuple] = {"predictor": ("predictor", list(control_names(space).values()))}
    for level_name, fields in levels.items():
        coordinate = space.coordinate_of(fields[0]) if len(fields) else PRESSURE
        attrs = {"units": "Pa"} if coordinate == PRESSURE else {"units": "m", "long_name": coordinate.name}
        for dimension in level_name, f"other_{level_name}":
            coords[dimension] = dimension, coordinate.value(space.pressure[fields]), attrs
    dataset = xr.Dataset(statistics, field_coordinates(space))
    return dataset.assign_coords({name: coord for name, coord in coords.items() if name in dataset.dims})


@working_on("Diagnosing the perturbations")
def diagnostics_of(config: Config, space: Space, by_lead: Mapping[float, Perturbations], is_masked: bool) -> xr.Dataset:
    """Compute the perturbation diagnostics, from centred perturbations at some lead times in hours.

    The configured localisation is shown with them. An empirical one comes from the shortest lead other than 0, if any.
    """
    space.grid.require_regular("diagnostics")
    if is_masked:
        warn("The perturbation diagnostics count masked points as zeros, which adds short waves to the spectra.")
    first_lead = min((lead for lead in by_lead if lead), default=0.0)
    members = by_lead[first_lead]
    empirical = empirical_correlation(space, members.pair_sums, len(members)) if is_empirical(config) else None
    taper = configured_taper(config, space, empirical)
    localization = empirical or (taper.horizontal if taper else None)
    statistics, sizes, correlated_field = structure(space, by_lead, localization)
    dataset = statistics_dataset(space, statistics).assign_coords(
        lead=("lead", list(by_lead), {"units": "h"}), size=sizes
    )
    dataset["correlation"].attrs["field"] = correlated_field
    return dataset


def diagnostics(config: Config, space: Space, by_lead: Mapping[float, Array], mask: Array | None = None) -> xr.Dataset:
    """Return `diagnostics_of` perturbations (K, fields, ny, nx) that are in memory."""
    held = {lead: HeldPerturbations(perturbations) for lead, perturbations in by_lead.items()}
    return diagnostics_of(config, space, held, is_masked=mask is not None)


def _diagnose_files(inputs: Inputs) -> xr.Dataset:
    """Compute the diagnostics of the ensemble under `input`. Its lead times count from its first valid time."""
    sources = by_valid_time(inputs.sources("ensemble"))
    if not sources:
        raise InputError("there is no ensemble. Give input.ensemble.")
    if inputs.time:
        sources = {inputs.valid: inputs.sources("ensemble")}
    samples = inputs.samples(open_ensemble(files, time, inputs.opener()) for time, files in sources.items())
    start = next(iter(sources))
    by_lead = {}
    for time in sources:
        layout, perturbations = next(samples)
        hours = 0.0 if time is None or start is None else float((time - start) / np.timedelta64(1, "h"))
        by_lead[hours] = inputs.config.hybrid.ensemble_scale * centred(perturbations)
    return diagnostics(inputs.config, layout.space, by_lead, layout.mask)


def diagnose(
    config: Source, *, ensemble: Fields | Sequence[Fields] | None = None, settings: Iterable[str] = ()
) -> xr.Dataset:
    """Return the spectra, vertical correlations, balance, spread and sampled correlations of an ensemble.

    With files, every valid time gives a spectrum, unless `input.time` picks one. With a cycling configuration, the
    spun-up ensemble is followed for 24 h.
    """
    with command():
        inputs = Inputs.gather(config, settings, ensemble=ensemble)
        if not inputs.config.model:
            return _diagnose_files(inputs)
        experiment = experiment_of(inputs.config)
        by_lead = experiment.growth(experiment.spin_up())
        return diagnostics(inputs.config, experiment.model.space, by_lead)
