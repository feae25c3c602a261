"""Perturbation diagnostics of any ensemble, as a dataset."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from hybridvar.arrays import Array
from hybridvar.commands.common.inputs import Fields, Inputs
from hybridvar.commands.common.output import command
from hybridvar.commands.common.real import experiment_of
from hybridvar.config import Config, Source
from hybridvar.covariance.berre import leading_fields
from hybridvar.covariance.empirical import empirical_correlation, sums_in
from hybridvar.diagnostics.scores import Scores
from hybridvar.diagnostics.structure import control_names, structure
from hybridvar.errors import InputError, warn
from hybridvar.factories.localization import configured_taper, is_empirical
from hybridvar.filters.rescaling import centred
from hybridvar.geometry import Space
from hybridvar.io.fields.datasets import by_valid_time
from hybridvar.io.fields.members import open_ensemble
from hybridvar.io.store.covariance import field_coordinates


def described(space: Space, found: Scores) -> xr.Dataset:
    """Statistics with the coordinates of their dimensions."""
    levels = {"wind_level": space.pressure[leading_fields(space)]}
    levels |= {"t_level": space.pressure[space.fields(space.roles["t"])]} if "t" in space.roles else {}
    coords: dict[str, tuple] = {"predictor": ("predictor", list(control_names(space).values()))}
    for own, values in levels.items():
        coords |= {name: (name, values, {"units": "Pa"}) for name in (own, f"other_{own}")}
    dataset = xr.Dataset(found, field_coordinates(space))
    return dataset.assign_coords({name: coord for name, coord in coords.items() if name in dataset.dims})


def diagnostics(config: Config, space: Space, by_lead: Mapping[float, Array], mask: Array | None = None) -> xr.Dataset:
    """From centred perturbations at some lead times, in hours."""
    space.require_plain("diagnostics")
    if mask is not None:
        warn("The perturbation diagnostics count masked points as zeros, which adds short waves to the spectra.")
    members = by_lead[min((lead for lead in by_lead if lead), default=0.0)]
    own = empirical_correlation(space, sums_in(members), len(members)) if is_empirical(config) else None
    taper = configured_taper(config, space, own)
    found, sizes, field = structure(space, by_lead, own or (taper.horizontal if taper else None))
    dataset = described(space, found).assign_coords(lead=("lead", list(by_lead), {"units": "h"}), size=sizes)
    dataset["correlation"].attrs["field"] = field
    return dataset


def diagnose(
    config: Source, *, ensemble: Fields | Sequence[Fields] | None = None, settings: Iterable[str] = ()
) -> xr.Dataset:
    """Spectra, vertical correlations, balance, spread and sampled correlations of an ensemble.

    Of files, every valid time gives a spectrum, unless `input.time` picks one. Of a cycling configuration, the
    spun-up ensemble is followed for 24 h.
    """
    with command():
        inputs = Inputs.gather(config, settings, ensemble=ensemble)
        keys = inputs.config
        if keys.model:
            experiment = experiment_of(keys)
            return diagnostics(keys, experiment.model.space, experiment.growth(experiment.spin_up()))
        sources = by_valid_time(inputs.sources("ensemble"))
        if not sources:
            raise InputError("there is no ensemble. Give input.ensemble.")
        if inputs.time:
            sources = {inputs.valid: inputs.sources("ensemble")}
        samples = inputs.samples(open_ensemble(files, time, inputs.opener()) for time, files in sources.items())
        by_lead, start = {}, next(iter(sources))
        for time in sources:
            layout, perturbations = next(samples)
            hours = 0.0 if time is None or start is None else float((time - start) / np.timedelta64(1, "h"))
            by_lead[hours] = keys.hybrid.ensemble_scale * centred(perturbations)
        return diagnostics(keys, layout.space, by_lead, layout.mask)
