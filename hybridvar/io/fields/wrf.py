"""Turn raw WRF output into an unstaggered state with a true temperature, and turn that back afterwards.

U and V are averaged to the mass points, and only their increments are averaged back, so that the model's own winds
are not smoothed. T, which WRF holds as potential temperature less 300 K, becomes temperature, and the mixing
ratios of vapour become specific humidities. MU, P and PH follow the increments hydrostatically, as in WRFDA.

A restart file has two time levels. The state is made from the second, and both get its increments.

Here a `state` is a dataset that `as_state` has made, and `native` is the form that WRF itself writes. Fields
that are Dask arrays stay so, since streaming must not read them whole.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hybridvar.errors import InputError
from hybridvar.quantities import SPECIFIC, TEMPERATURE

NATIVE = "wrf_native_"  # begins the name of everything that is added here, and is dropped again
_LEVEL_A = f"{NATIVE}a"  # a level is at the pressure a + b ps
_LEVEL_B = f"{NATIVE}b"
_LEVELS = "bottom_top"
_STAGGERED_ALONG = {"U": "west_east", "V": "south_north"}
_MASS_POINTS = "XLONG XLAT"  # and not CLAT, which is the latitude on the model's own, perhaps rotated, sphere
_MIXING_RATIOS = ("QVAPOR", "Q2")
_HELD_AS = {"T": TEMPERATURE, **dict.fromkeys(_MIXING_RATIOS, SPECIFIC)}  # in the state, unlike in WRF's files
_DIAGNOSED = ("MU", "P", "P_HYD", "PH", "THM")
_PROGNOSTIC = ("U", "V", "T", "THM", "MU", "PH")

_THETA_OFFSET = 300.0  # K: WRF's T is the potential temperature less this
_THETA_PRESSURE = 1e5  # Pa: the pressure to which potential temperature refers
_KAPPA = 2 / 7  # R / cp
_GAS_CONSTANT_RATIO = 461.6 / 287  # of vapour to dry air
_LEAST_PRESSURE_RANGE = 0.02  # the surface pressure must vary by this part of its mean, if b is to be fitted to it


def is_wrf(dataset: xr.Dataset) -> bool:
    """Return whether a dataset comes from WRF, by its variable Times and its horizontal dimensions."""
    return "Times" in dataset.variables and {"south_north", "west_east"} <= set(dataset.dims)


def is_state(dataset: xr.Dataset) -> bool:
    """Return whether `as_state` has converted this dataset."""
    return _LEVEL_A in dataset


def diagnosed(dataset: xr.Dataset) -> tuple[str, ...]:
    """Return the variables that follow from the analysed ones. A dataset that is no state of WRF's has none."""
    if not is_state(dataset):
        return ()
    return (*_DIAGNOSED, *(f"{name}_1" for name in _restarted(dataset)))


def _restarted(dataset: xr.Dataset) -> list[str]:
    """Return the variables that a restart file holds at two time levels, under names such as U_1 and U_2."""
    return [name for name in _PROGNOSTIC if f"{name}_1" in dataset and (name in dataset) != (f"{name}_2" in dataset)]


def _pressure(dataset: xr.Dataset) -> xr.Variable:
    """Return the full pressure in Pa: the perturbation P plus the base state PB."""
    return dataset["P"].variable.astype(float) + dataset["PB"].variable


def _exner(pressure: xr.Variable) -> xr.Variable:
    """Return (p / 1000 hPa)^κ, which is the ratio of temperature to potential temperature."""
    return (pressure / _THETA_PRESSURE) ** _KAPPA


def _midpoints(variable: xr.Variable, dim: str, new_dim: str) -> xr.Variable:
    """Return the means of neighbours along `dim`, on the dimension `new_dim`, which is one shorter."""
    axis = variable.get_axis_num(dim)
    values = np.moveaxis(variable.data.astype(float), axis, 0)
    means = (values[1:] + values[:-1]) / 2
    dims = [new_dim if name == dim else name for name in variable.dims]
    return xr.Variable(dims, np.moveaxis(means, 0, axis), variable.attrs)


def _rise_across_layers(variable: xr.Variable) -> xr.Variable:
    """Return the value at the top of each layer less that at its bottom, for a variable on the layers' edges."""
    dims = [_LEVELS if dim == f"{_LEVELS}_stag" else dim for dim in variable.dims]
    return xr.Variable(dims, np.diff(variable.data.astype(float), axis=dims.index(_LEVELS)))


def _uses_hybrid_levels(dataset: xr.Dataset) -> bool:
    """Return whether the model ran on its hybrid coordinate, and not on plain sigma."""
    return dataset.attrs.get("HYBRID_OPT", 0) > 0


def _level_coefficients(dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return a and b of each level's pressure a + b ps, with the b of the model's coordinate or else a fitted one.

    That coordinate is of the dry air's pressure, and ps is the moist air's. So a is always taken from the pressure.
    """
    pressure = _pressure(dataset)
    along_levels = [dim for dim in pressure.dims if dim != _LEVELS]
    mean_pressure = pressure.mean(along_levels).values
    surface_pressure = dataset["PSFC"].variable.astype(float).compute()
    mean_surface_pressure = float(surface_pressure.mean())
    if "ZNU" in dataset.variables:
        is_hybrid = "C3H" in dataset.variables and _uses_hybrid_levels(dataset)
        b = dataset["C3H" if is_hybrid else "ZNU"].values.ravel().astype(float)
    elif np.ptp(surface_pressure.values) < _LEAST_PRESSURE_RANGE * mean_surface_pressure:
        b = mean_pressure / mean_surface_pressure
    else:  # the slope of a regression
        anomaly = surface_pressure - mean_surface_pressure
        b = (pressure * anomaly).mean(along_levels).values / float(anomaly.var())
    a = mean_pressure - b * mean_surface_pressure
    return a, b


def as_state(dataset: xr.Dataset) -> xr.Dataset:
    """Return WRF's output of one time with unstaggered winds, temperature, specific humidity and CF's hybrid levels.

    A dataset that has no levels, or has several times, or is converted already, is returned as it is.
    """
    if _LEVELS not in dataset.dims or dataset["Times"].size > 1 or is_state(dataset):
        return dataset
    if lacking := [name for name in ("P", "PB", "PSFC") if name not in dataset]:
        raise InputError(f"this WRF file lacks '{lacking[0]}', which places its levels.")
    dataset = dataset.rename({f"{name}_2": name for name in _restarted(dataset)})
    a, b = _level_coefficients(dataset)

    converted: dict[str, xr.Variable] = {}
    for name, dim in _STAGGERED_ALONG.items():
        if name in dataset and f"{dim}_stag" in dataset[name].dims:
            converted[NATIVE + name] = dataset[name].variable
            converted[name] = _midpoints(dataset[name].variable, f"{dim}_stag", dim)
            converted[name].encoding["coordinates"] = _MASS_POINTS
    if "T" in dataset:
        native = dataset["T"].variable
        temperature = (native.astype(float) + _THETA_OFFSET) * _exner(_pressure(dataset))
        converted["T"] = native.copy(data=temperature.data)
    for name in _MIXING_RATIOS:
        if name in dataset:
            ratio = dataset[name].variable
            converted[name] = ratio.copy(data=ratio.data / (1 + ratio.data.astype(float)))
    for name, standard_name in _HELD_AS.items():
        if name in converted:
            converted[name].attrs = {**converted[name].attrs, "standard_name": standard_name}

    converted[_LEVEL_A] = xr.Variable(_LEVELS, a, {"units": "Pa"})
    converted[_LEVEL_B] = xr.Variable(_LEVELS, b)
    level_attrs = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": f"ap: {_LEVEL_A} b: {_LEVEL_B} ps: PSFC",
    }
    return dataset.assign(converted).assign_coords({_LEVELS: (_LEVELS, np.arange(len(a)), level_attrs)})


def _mixing_ratio(state: xr.Dataset) -> xr.Variable:
    """Return the mixing ratio q / (1 − q) of a state's vapour, which is 0 if it has none."""
    humidity = state["QVAPOR"].variable.astype(float) if "QVAPOR" in state else 0 * _pressure(state)
    return humidity / (1 - humidity)


def _thicknesses(at_middles: xr.Variable, at_ground: float) -> xr.Variable:
    """Return how much a quantity falls across each layer, from its value at the ground and in each layer's middle."""
    thicknesses = []
    at_bottom: xr.Variable | float = at_ground
    for level in range(at_middles.sizes[_LEVELS]):
        thickness = 2 * (at_bottom - at_middles.isel({_LEVELS: level}))
        thicknesses.append(thickness)
        at_bottom = at_bottom - thickness
    return xr.Variable.concat(thicknesses, _LEVELS)


def _column_dry_mass(state: xr.Dataset) -> xr.Variable:
    """Return the weight in Pa of each column's dry air: MU + MUB, or else the surface pressure less that at the top."""
    if "MU" in state.data_vars and "MUB" in state.data_vars:
        return state["MU"].variable.astype(float) + state["MUB"].variable
    top_pressure = state["P_TOP"].variable if "P_TOP" in state else 0
    return state["PSFC"].variable.astype(float) - top_pressure


def _layer_masses(state: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    """Return the weight in Pa of the dry air in each layer, and the layer's share of a change in MU."""
    column_mass = _column_dry_mass(state)
    if {"C3F", "C4F"} <= set(state.variables) and _uses_hybrid_levels(state):
        share = -_rise_across_layers(state["C3F"].variable)
        fixed_mass = -_rise_across_layers(state["C4F"].variable)
        return share * column_mass + fixed_mass, share
    if "ZNW" in state.variables:
        share = -_rise_across_layers(state["ZNW"].variable)
    else:
        share = _thicknesses(state[_LEVEL_B].variable, at_ground=1.0).clip(0)
    return share * column_mass, share


def _geopotential_change(
    after: xr.Dataset, before: xr.Dataset, pressure_change: xr.Variable, mass_ratio: xr.Variable
) -> xr.Variable:
    """Return the change of PH on the layers' edges, which is 0 at the ground.

    A layer's thickness is in proportion to its dry mass, which has grown by the factor `mass_ratio`, and to its
    specific volume, which goes as T (1 + r Rv/Rd) / p for the mixing ratio r.
    """
    temperature_ratio = after["T"].variable / before["T"].variable.astype(float)
    moisture_after = 1 + _GAS_CONSTANT_RATIO * _mixing_ratio(after)
    moisture_before = 1 + _GAS_CONSTANT_RATIO * _mixing_ratio(before)
    pressure_ratio = 1 + pressure_change / _pressure(before)
    volume_ratio = temperature_ratio * moisture_after / moisture_before / pressure_ratio
    relative_growth = volume_ratio * mass_ratio - 1
    thickness = _rise_across_layers(before["PH"].variable.astype(float) + before["PHB"].variable)
    at_tops = (thickness * relative_growth).cumsum(_LEVELS)
    at_edges = at_tops.pad({_LEVELS: (1, 0)}, constant_values=0)
    return xr.Variable([f"{dim}_stag" if dim == _LEVELS else dim for dim in at_edges.dims], at_edges.data)


def _hydrostatic_changes(after: xr.Dataset, before: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the changes of MU, P, P_HYD and PH that go with those of surface pressure, vapour and temperature.

    The surface pressure is the weight of the dry air and of the vapour, and so is the pressure of each level. Each
    layer's thickness follows its dry mass and its specific volume. If MU or P was analysed itself, it is left so.
    """

    def change_of(name: str) -> xr.Variable:
        return after[name].variable.astype(float) - before[name].variable

    analysed = {name: change_of(name) for name in ("MU", "P") if name in after and change_of(name).any()}
    layer_mass, share = _layer_masses(before)
    mixing_ratio = _mixing_ratio(after)

    # Δps = ΔMU + the vapour that the old dry air has gained + the vapour that comes with the new dry air.
    moistening = layer_mass * (mixing_ratio - _mixing_ratio(before))
    balanced_mass_change = (change_of("PSFC") - moistening.sum(_LEVELS)) / (1 + (share * mixing_ratio).sum(_LEVELS))
    mass_change = analysed.get("MU", balanced_mass_change)

    # A level bears its part of the new dry air, the new vapour of all layers above, and half of that of its own.
    new_vapour = moistening + share * mixing_ratio * mass_change
    new_vapour_above = new_vapour.sum(_LEVELS) - new_vapour.cumsum(_LEVELS) + new_vapour / 2
    pressure_change = analysed.get("P", after[_LEVEL_B].variable * mass_change + new_vapour_above)

    changes = {"MU": mass_change, "P": pressure_change, "P_HYD": pressure_change}
    if {"PH", "PHB", "T"} <= set(after):
        mass_ratio = 1 + share * mass_change / layer_mass.where(layer_mass > 0, np.inf)
        changes["PH"] = _geopotential_change(after, before, pressure_change, mass_ratio)
    return {name: change for name, change in changes.items() if name in after}


def _restaggered(state: xr.Dataset, name: str, dim: str) -> xr.Variable:
    """Return WRF's own staggered wind component, plus the state's increment of it averaged back along `dim`."""
    native = state[NATIVE + name].variable
    increment = state[name].variable - _midpoints(native, f"{dim}_stag", dim)
    padded = increment.pad({dim: (1, 1)}, "edge")
    return _midpoints(padded, dim, f"{dim}_stag") + native


def _moist_theta(state: xr.Dataset, pressure: xr.Variable) -> xr.Variable:
    """Return what THM stands for, in K: the potential temperature, times 1 + r Rv/Rd if the model was run so."""
    moisture = _GAS_CONSTANT_RATIO * _mixing_ratio(state) * state.attrs.get("USE_THETA_M", 0)
    return state["T"].variable / _exner(pressure) * (1 + moisture)


def _current_variables(after: xr.Dataset, before: xr.Dataset) -> dict[str, xr.Variable]:
    """Return `_native_variables` without the first time level of a restart file."""
    native = {name: before[name].variable + change for name, change in _hydrostatic_changes(after, before).items()}
    for name, dim in _STAGGERED_ALONG.items():
        if NATIVE + name in after:
            native[name] = _restaggered(after, name, dim)
    pressure = native["P"] + after["PB"].variable
    if "T" in after:
        native["T"] = after["T"].variable / _exner(pressure) - _THETA_OFFSET
    for name in _MIXING_RATIOS:
        if name in after:
            native[name] = after[name].variable / (1 - after[name].variable)
    if "THM" in after and "T" in after:  # WRF 4 starts from this
        warming = _moist_theta(after, pressure) - _moist_theta(before, _pressure(before))
        native["THM"] = before["THM"].variable + warming
    return native


def _native_variables(after: xr.Dataset, before: xr.Dataset) -> dict[str, xr.Variable]:
    """Return, in double precision, the variables that WRF holds in another form or that follow the others.

    They are those of the state `after`, which is an analysis of the state `before`.
    """
    native = _current_variables(after, before)
    if restarted := [name for name in _restarted(before) if name in native]:
        unchanged = _current_variables(before, before)
        for name in restarted:
            native[f"{name}_1"] = before[f"{name}_1"].variable + (native[name] - unchanged[name])
    return native


def _with_native(state: xr.Dataset, native: dict[str, xr.Variable], like: xr.Dataset) -> xr.Dataset:
    """Return a state with these native variables in the place of its own, and without all that `as_state` added.

    The variables take their attributes, order of dimensions and precision from the state `like`.
    """
    variables = {}
    for name, variable in native.items():
        template = like[NATIVE + name] if NATIVE + name in like else like[name]
        ordered = variable.transpose(..., *template.dims)
        encoding = {key: value for key, value in template.encoding.items() if key == "coordinates"}
        attrs = {key: value for key, value in template.attrs.items() if key != "standard_name" or name not in _HELD_AS}
        variables[name] = xr.Variable(ordered.dims, ordered.data.astype(like["PB"].dtype), attrs, encoding)
    added = [name for name in state if str(name).startswith(NATIVE)]
    second_time_level = {name: f"{name}_2" for name in _restarted(state)}
    return state.assign(variables).drop_vars([_LEVELS, *added]).rename(second_time_level)


def as_output(after: xr.Dataset, before: xr.Dataset) -> xr.Dataset:
    """Return the state `after`, which is an analysis of `before`, in WRF's own form. This inverts `as_state`.

    It may have any number of leading dimensions. A dataset that is no state of WRF's is returned as it is.
    """
    if not is_state(after):
        return after
    return _with_native(after, _native_variables(after, before), like=before)


def increment_as_output(background: xr.Dataset, increment: xr.Dataset, analysed: Sequence[str]) -> xr.Dataset:
    """Return an increment of the `analysed` variables as one of WRF's own: the native analysis less the background.

    If the background is no state of WRF's, the increment is returned as it is.
    """
    if not is_state(background):
        return increment
    analysed_variables = {name: increment[name].variable.astype(float) + background[name].variable for name in analysed}
    native_analysis = _native_variables(background.assign(analysed_variables), background)
    native_background = _native_variables(background, background)
    differences = {name: native_analysis[name] - native_background[name] for name in native_analysis}
    return _with_native(increment, differences, like=background)


def as_analysed(dataset: xr.Dataset, analysed: Sequence[str]) -> xr.Dataset:
    """Return only the `analysed` variables of a state, without all that would make it look like one of WRF's files.

    This is for values that have no form in WRF's own terms. A dataset that is no state of WRF's is returned as it is.
    """
    if not is_state(dataset):
        return dataset
    plain = dataset[list(analysed)].drop_vars(_LEVELS, errors="ignore")
    plain = plain.drop_attrs(deep=False).copy()
    for variable in plain.variables.values():
        variable.encoding = {}
    return plain
