"""Raw WRF output, seen as an unstaggered state with a true temperature, and turned back afterwards.

U and V are averaged to the mass points, and only their increments are averaged back, so that the model's own winds
are not smoothed. T, which WRF holds as potential temperature less 300 K, becomes temperature, and the mixing
ratios of vapour become specific humidities. MU, P and PH follow the increments hydrostatically, as in WRFDA.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hybridvar.errors import InputError

NATIVE = "wrf_native_"  # begins the name of everything that is added here, and is dropped again
_LEVELS, _STAGGERED = "bottom_top", {"U": "west_east", "V": "south_north"}
_BASE, _KAPPA, _VAPOUR = 300.0, 2 / 7, 461.6 / 287
_MIXING_RATIOS = "QVAPOR", "Q2"
_DIAGNOSED = "MU", "P", "P_HYD", "PH", "THM"


def is_wrf(dataset: xr.Dataset) -> bool:
    return "Times" in dataset.variables and {"south_north", "west_east"} <= set(dataset.dims)


def diagnosed(dataset: xr.Dataset) -> tuple[str, ...]:
    """The variables that follow from the analysed ones."""
    return _DIAGNOSED if f"{NATIVE}a" in dataset else ()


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


def _rise(variable: xr.Variable) -> xr.Variable:
    """Across each layer, from its values between the layers."""
    dims = [_LEVELS if dim == f"{_LEVELS}_stag" else dim for dim in variable.dims]
    return xr.Variable(dims, np.diff(variable.values.astype(float), axis=dims.index(_LEVELS)))


def _coefficients(dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """p = a + b ps, with the b of the model's own coordinate, or else a fitted one.

    That coordinate is of the dry air's pressure, and ps is the moist air's. So a is always taken from the pressure.
    """
    pressure, surface = _pressure(dataset).transpose(_LEVELS, ...).values, dataset["PSFC"].values.ravel().astype(float)
    pressure = pressure.reshape(len(pressure), -1)
    if "ZNU" in dataset.variables:
        hybrid = "C3H" in dataset.variables and dataset.attrs.get("HYBRID_OPT", 0) > 0
        b = dataset["C3H" if hybrid else "ZNU"].values.ravel().astype(float)
    elif np.ptp(surface) < 0.02 * surface.mean():
        b = pressure.mean(axis=1) / surface.mean()
    else:
        b = np.polyfit(surface, pressure.T, 1)[0]
    return pressure.mean(axis=1) - b * surface.mean(), b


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


def _vapour(dataset: xr.Dataset) -> xr.Variable:
    """The mixing ratio."""
    humidity = dataset["QVAPOR"].variable.astype(float) if "QVAPOR" in dataset else 0 * _pressure(dataset)
    return humidity / (1 - humidity)


def _thickness(middle: xr.Variable, ground: xr.Variable | float) -> xr.Variable:
    """Of each layer, in a quantity that falls upwards, from its value at the ground and in the middle of each."""
    layers = []
    for level in range(middle.sizes[_LEVELS]):
        layers.append(2 * (ground - middle.isel({_LEVELS: level})))
        ground = ground - layers[-1]
    return xr.Variable.concat(layers, _LEVELS)


def _layers(dataset: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    """The weight of the dry air in each layer, and its share of a change in MU."""
    hybrid = {"C3F", "C4F"} <= set(dataset.variables) and dataset.attrs.get("HYBRID_OPT", 0) > 0
    mass = dataset["PSFC"].variable.astype(float) - (dataset["P_TOP"].variable if "P_TOP" in dataset else 0)
    mass = dataset["MU"].variable.astype(float) + dataset["MUB"].variable if {"MU", "MUB"} <= set(dataset) else mass

    if hybrid:
        share, rest = (-_rise(dataset[name].variable) for name in ("C3F", "C4F"))
        return share * mass + rest, share
    has_edges = "ZNW" in dataset.variables
    share = -_rise(dataset["ZNW"].variable) if has_edges else _thickness(dataset[f"{NATIVE}b"].variable, 1.0).clip(0)
    return share * mass, share


def _hydrostatic(after: xr.Dataset, before: xr.Dataset) -> dict[str, xr.Variable]:
    """The changes of MU, P and PH that go with those of the surface pressure, the vapour and the temperature.

    The surface pressure is the weight of the dry air and of the vapour, and so is the pressure of each level. Each
    layer's thickness follows its dry mass and its specific volume. One that was analysed itself is left so.
    """

    def change(name: str) -> xr.Variable:
        return after[name].variable.astype(float) - before[name].variable

    own = {name: change(name) for name in ("MU", "P") if name in after and np.any(change(name).values)}
    (weight, share), vapour = _layers(before), _vapour(after)
    moistening = weight * (vapour - _vapour(before))
    mass = own.get("MU", (change("PSFC") - moistening.sum(_LEVELS)) / (1 + (share * vapour).sum(_LEVELS)))
    added = moistening + share * vapour * mass
    above = added.sum(_LEVELS) - added.cumsum(_LEVELS) + added / 2
    found = {"MU": mass, "P": own.get("P", after[f"{NATIVE}b"].variable * mass + above)}
    found["P_HYD"] = found["P"]
    if {"PH", "PHB", "T"} <= set(after):
        warming = after["T"].variable / before["T"].variable.astype(float)
        swelling = (
            warming * (1 + _VAPOUR * vapour) / (1 + _VAPOUR * _vapour(before)) / (1 + found["P"] / _pressure(before))
        )
        growth = swelling * (1 + share * mass / weight.where(weight > 0, np.inf)) - 1
        depth = _rise(before["PH"].variable.astype(float) + before["PHB"].variable)
        rise = (depth * growth).cumsum(_LEVELS).pad({_LEVELS: (1, 0)}, constant_values=0)
        found["PH"] = xr.Variable([f"{dim}_stag" if dim == _LEVELS else dim for dim in rise.dims], rise.values)
    return {name: each for name, each in found.items() if name in after}


def _native(after: xr.Dataset, before: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables that WRF holds in another form, or that follow the others, in double precision."""
    more = {name: before[name].variable + own for name, own in _hydrostatic(after, before).items()}
    for name, dim in _STAGGERED.items():
        if NATIVE + name in after:
            native = after[NATIVE + name].variable
            change = (after[name].variable - _between(native, f"{dim}_stag", dim)).pad({dim: (1, 1)}, "edge")
            more[name] = _between(change, dim, f"{dim}_stag") + native
    if "T" in after:
        more["T"] = after["T"].variable / ((more["P"] + after["PB"].variable) / 1e5) ** _KAPPA - _BASE
    more |= {name: after[name].variable / (1 - after[name].variable) for name in _MIXING_RATIOS if name in after}
    if "THM" in after and {"T", "QVAPOR"} <= set(more):  # what WRF 4 starts from
        moist = _VAPOUR * more["QVAPOR"] * after.attrs.get("USE_THETA_M", 0)
        more["THM"] = (more["T"] + _BASE) * (1 + moist) - _BASE
    return more


def _restored(dataset: xr.Dataset, native: dict[str, xr.Variable], like: xr.Dataset) -> xr.Dataset:
    variables = {}
    for name, own in native.items():
        template = like[NATIVE + name if NATIVE + name in like else name]
        own = own.transpose(..., *template.dims)
        encoding = {key: value for key, value in template.encoding.items() if key == "coordinates"}
        variables[name] = xr.Variable(own.dims, own.values.astype(like["PB"].dtype), template.attrs, encoding)
    return dataset.assign(variables).drop_vars([_LEVELS, *(name for name in dataset if str(name).startswith(NATIVE))])


def as_output(after: xr.Dataset, before: xr.Dataset) -> xr.Dataset:
    """The inverse of `as_state`, for any number of leading dimensions. Other datasets are left as they are."""
    return _restored(after, _native(after, before), before) if f"{NATIVE}a" in after else after


def increment_as_output(background: xr.Dataset, increment: xr.Dataset, analysed: Sequence[str]) -> xr.Dataset:
    if f"{NATIVE}a" not in background:
        return increment
    after = background.assign(
        {name: increment[name].variable.astype(float) + background[name].variable for name in analysed}
    )
    new, old = _native(after, background), _native(background, background)
    return _restored(increment, {name: new[name] - old[name] for name in new}, background)


def as_analysed(dataset: xr.Dataset, analysed: Sequence[str]) -> xr.Dataset:
    """For values that have no form in WRF's own terms: without all that would make it look like one of its files."""
    if f"{NATIVE}a" not in dataset:
        return dataset
    found = dataset[list(analysed)].drop_vars(_LEVELS, errors="ignore").drop_attrs(deep=False).copy()
    for own in found.variables.values():
        own.encoding = {}
    return found
