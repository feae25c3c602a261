"""Raw WRF output, seen as an unstaggered state with a true temperature, and turned back afterwards.

U and V are averaged to the mass points, and only their increments are averaged back, so that the model's own winds
are not smoothed. T, which WRF holds as potential temperature less 300 K, becomes temperature, and the mixing
ratios of vapour become specific humidities.
"""

import numpy as np
import xarray as xr

from hybridvar.errors import InputError

NATIVE = "wrf_native_"  # begins the name of everything that is added here, and is dropped again
_LEVELS, _STAGGERED = "bottom_top", {"U": "west_east", "V": "south_north"}
_BASE, _KAPPA, _VAPOUR = 300.0, 2 / 7, 461.6 / 287
_MIXING_RATIOS = "QVAPOR", "Q2"


def is_wrf(dataset: xr.Dataset) -> bool:
    return "Times" in dataset.variables and {"south_north", "west_east"} <= set(dataset.dims)


def with_times(dataset: xr.Dataset) -> xr.Dataset:
    """The valid times as a coordinate, where XTIME does not give them."""
    if "XTIME" in dataset.variables and dataset["XTIME"].dtype.kind == "M":
        return dataset
    try:
        times = np.char.replace(dataset["Times"].values.astype(str), "_", "T").astype("datetime64[us]")
    except ValueError:
        raise InputError("the variable 'Times' does not hold WRF's dates.") from None
    return dataset.assign_coords(valid_time=(dataset["Times"].dims, times))


def _pressure(dataset: xr.Dataset) -> xr.Variable:
    return dataset["P"].variable.astype(float) + dataset["PB"].variable


def _between(variable: xr.Variable, dim: str, new: str) -> xr.Variable:
    values = np.moveaxis(variable.values.astype(float), axis := variable.get_axis_num(dim), 0)
    dims = [new if each == dim else each for each in variable.dims]
    return xr.Variable(dims, np.moveaxis((values[1:] + values[:-1]) / 2, 0, axis), variable.attrs)


def _coefficients(dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """p = a + b ps, from the model's own coordinate, or else fitted to its pressure."""
    if {"ZNU", "P_TOP"} <= set(dataset.variables):
        hybrid = {"C3H", "C4H"} <= set(dataset.variables) and dataset.attrs.get("HYBRID_OPT", 0) > 0
        b = dataset["C3H" if hybrid else "ZNU"].values.ravel().astype(float)
        return (1 - b) * dataset["P_TOP"].values.item() + (dataset["C4H"].values.ravel() if hybrid else 0), b
    pressure, surface = _pressure(dataset).transpose(_LEVELS, ...).values, dataset["PSFC"].values.ravel().astype(float)
    pressure = pressure.reshape(len(pressure), -1)
    if np.ptp(surface) < 0.02 * surface.mean():
        return np.zeros(len(pressure)), pressure.mean(axis=1) / surface.mean()
    b, a = np.polyfit(surface, pressure.T, 1)
    return a, b


def as_state(dataset: xr.Dataset) -> xr.Dataset:
    """Of one time."""
    if _LEVELS not in dataset.dims or dataset["Times"].size > 1 or f"{NATIVE}a" in dataset:
        return dataset
    if lacking := [name for name in ("P", "PB", "PSFC") if name not in dataset]:
        raise InputError(f"this WRF file lacks '{lacking[0]}', which places its levels.")
    a, b = _coefficients(dataset)
    more: dict[str, xr.Variable] = {}
    for name, dim in _STAGGERED.items():
        if name in dataset and f"{dim}_stag" in dataset[name].dims:
            more |= {NATIVE + name: dataset[name].variable, name: _between(dataset[name].variable, f"{dim}_stag", dim)}
    if "T" in dataset:
        own = dataset["T"].variable
        more["T"] = own.copy(data=((own.astype(float) + _BASE) * (_pressure(dataset) / 1e5) ** _KAPPA).values)
    for name, own in ((name, dataset[name].variable) for name in _MIXING_RATIOS if name in dataset):
        more[name] = own.copy(data=own.values / (1 + own.values.astype(float)))
    more |= {f"{NATIVE}a": xr.Variable(_LEVELS, a, {"units": "Pa"}), f"{NATIVE}b": xr.Variable(_LEVELS, b)}
    terms = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": f"ap: {NATIVE}a b: {NATIVE}b ps: PSFC",
    }
    return dataset.assign(more).assign_coords({_LEVELS: (_LEVELS, np.arange(len(a)), terms)})


def as_output(dataset: xr.Dataset) -> xr.Dataset:
    """The inverse of `as_state`, for any number of leading dimensions. Other datasets are left as they are."""
    if f"{NATIVE}a" not in dataset:
        return dataset
    more = {}
    for name, dim in _STAGGERED.items():
        if NATIVE + name in dataset:
            native = dataset[NATIVE + name].variable
            change = (dataset[name].variable - _between(native, f"{dim}_stag", dim)).pad({dim: (1, 1)}, "edge")
            more[name] = _between(change, dim, f"{dim}_stag") + native
    if "T" in dataset:
        more["T"] = dataset["T"].variable / (_pressure(dataset) / 1e5) ** _KAPPA - _BASE
    more |= {name: dataset[name].variable / (1 - dataset[name].variable) for name in _MIXING_RATIOS if name in dataset}
    if "THM" in dataset and {"T", "QVAPOR"} <= set(more):  # what WRF 4 starts from
        moist = _VAPOUR * more["QVAPOR"] * dataset.attrs.get("USE_THETA_M", 0)
        more["THM"] = (more["T"] + _BASE) * (1 + moist) - _BASE
    more = {
        name: xr.Variable(own.dims, own.values.astype(dataset["PB"].dtype), dataset[name].attrs)
        for name, own in more.items()
    }
    return dataset.assign(more).drop_vars([_LEVELS, *(name for name in dataset if str(name).startswith(NATIVE))])


def increment_as_output(background: xr.Dataset, increment: xr.Dataset) -> xr.Dataset:
    if f"{NATIVE}a" not in background:
        return increment
    moved = [name for name in ("T", "THM", "P", "PB", *_STAGGERED, *_MIXING_RATIOS) if name in background]
    after = as_output(background.assign({name: increment[name].variable + background[name].variable for name in moved}))
    before = as_output(background)
    changes = {
        name: after[name].variable.copy(data=(after[name].variable - before[name].variable).values)
        for name in moved
        if name[0] != "P"
    }
    staggered = [
        name for name, own in before.items() if "stagger" in own.attrs and own.attrs["stagger"] and name not in moved
    ]
    zeros = {name: before[name].variable.copy(data=0 * before[name].values) for name in staggered}
    return increment.drop_vars([_LEVELS, *(name for name in increment if str(name).startswith(NATIVE))]).assign(
        zeros | changes
    )
