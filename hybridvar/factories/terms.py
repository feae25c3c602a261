"""Build the terms of the innovations' covariance from a configuration, and their data from a sample.

The covariance is S(x) = R(x) + Σ a(x) M(x), where x holds the fitted parameters. Each term is an amplitude a times a
matrix M, which is either a kernel or a table.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures, Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.config import Config, variant
from hybridvar.config.observations import Observations as ObservationKeys
from hybridvar.covariance import Covariance, HybridCovariance, Localization, Statistics, vertical_root
from hybridvar.errors import InputError
from hybridvar.factories.parameters import (
    ENSEMBLE_SCALE,
    ENSEMBLE_WEIGHT,
    SIZES,
    STATIC_WEIGHT,
    Parameter,
    hats,
    is_error,
    is_tied,
    static_prefix,
    weight_of,
)
from hybridvar.factories.scheme import build_scheme, weights_of
from hybridvar.factories.static import is_separable, static_statistics
from hybridvar.geometry import Correlation, Grid, Similarity, Space
from hybridvar.observations import Observations, Operator
from hybridvar.observations.neighbours import neighbourhoods
from hybridvar.streaming.sampling import SampledMembers
from hybridvar.tuning.blocks import at_corners, error_correlation
from hybridvar.tuning.innovations import Amplitude, InnovationBlock, Innovations, Matrix, Profile, TabulatedMatrix
from hybridvar.tuning.kernels import FittedLevels, KernelMatrix
from hybridvar.variational.cost import projected

LOCAL = 256  # observations in a block, where there are too many to take at once
_IMAGES = 1e-4  # the correlation half way round a periodic domain, up to which its images are left out
_ROOM_TO_GROW = 0.2  # in the logarithm: how far a fitted length must be able to rise before those images matter
_SHORTER = 1.0  # in the logarithm: how far a vertical length may fall before its basis is made anew
_VERTICAL_DISCARD = 1e-5  # the variance of the vertical modes that are dropped
Named = tuple[Correlation, Sequence[str]]  # with the keys that its length is proportional to


@dataclass(frozen=True)
class Sample:
    """A Sample holds one forecast, and its departures from the observations."""

    forecast: Forecast
    observations: Observations
    departures: Departures
    errors: Callable[[ObservationKeys], Array]  # of the observations, as other settings would make them
    fold: Array | None = None
    sampled: SampledMembers | None = None  # in place of the forecast's members, if those are streamed

    @property
    def members(self) -> int:
        """Return the number of members, without any shifted ones."""
        return self.sampled.count if self.sampled else self.forecast.members

    def perturbations_by_scale(self, localization: Localization) -> list[Array]:
        """Return the pooled perturbations of each scale, (members, columns). `columns_of` finds an element in them."""
        if self.sampled:
            return self.sampled.by_scale(localization)
        return [part.reshape(len(part), -1) for part in localization.parts(self.forecast.pooled)]

    def columns_of(self, index: Array) -> Array:
        """Return the columns of `perturbations_by_scale` that hold these elements of the flat state."""
        return self.sampled.columns_of(index) if self.sampled else index

    def ensemble_covariance(self, scheme: Scheme) -> Covariance:
        """Return the members' covariance with this scheme's localisation, and without its weight."""
        if self.sampled:
            return self.sampled.covariance(scheme)
        return scheme.covariance(self.forecast.perturbations, self.forecast.shifted).parts[-1]


@dataclass(frozen=True)
class _Rows:
    """This is the part of a sample that makes one block."""

    sample: Sample
    perturbations_by_scale: Callable[[], list[Array]]  # for each scale of the localisation
    operator: Operator
    by_corner: Array  # H's weights, split among the grid points around each observation: (p, corners, stencil)


class _Scale(NamedTuple):
    """A _Scale is a scale of the localisation, or the part of one whose variable has a length of its own."""

    named: Named
    place: int  # among the localisation's scales
    fields: Array  # whether each field is in it


def _periodic_axes(grid: Grid) -> tuple[tuple[int, float], ...]:
    """Return the period in points and the step of each dimension of a position, or (0, 1) if it has no period."""
    no_period = 0, 1.0
    if grid.box is None:
        return no_period, no_period, no_period
    return tuple((axis.size, axis.step) if axis.periodic and axis.size > 1 else no_period for axis in (grid.y, grid.x))


def _static_features(space: Space, modes: Array, rows: _Rows) -> Array:
    """Return H times the vertical `modes` (fields, modes) at each observation's corners: (p, corners, 1, modes)."""
    index, _ = rows.operator.stencils()
    return (rows.by_corner @ modes[space.field_of(index)])[:, :, None]


def _ensemble_features(
    space: Space, localization: Localization, scales: Sequence[_Scale], modes: Array, rows: _Rows
) -> Array:
    """Return H times each product of a vertical mode and a member: (p, corners, scales, modes · members).

    `modes` is (fields, modes). The result is divided by √(K − 1), or by what the localisation has in its place.
    """
    by_scale = rows.perturbations_by_scale()
    index, _ = rows.operator.stencils()
    stencil = rows.sample.columns_of(index)
    fields = space.field_of(index)
    features = []
    for scale in scales:
        members = np.moveaxis(by_scale[scale.place][:, stencil], 0, -1)  # (p, stencil, K)
        scale_modes = (scale.fields[:, None] * modes)[fields]  # (p, stencil, modes)
        products = scale_modes[..., None] * members[:, :, None, :]
        features.append(rows.by_corner @ products.reshape(*stencil.shape, -1))
    pooled_members = len(by_scale[0])
    pooled = replace(localization, times=pooled_members // rows.sample.members)
    return np.stack(features, axis=2) / np.sqrt(pooled.divisor(pooled_members))


def _tabulated_matrices(space: Space, schemes: Sequence[Scheme], part: str, weight: Array, rows: _Rows) -> Array:
    """Return H B Hᵀ of each scheme's weighted "static" or "ensemble" `part`: (schemes, p, p)."""
    matrices = []
    for scheme in schemes:
        covariance = scheme.static if part == "static" else rows.sample.ensemble_covariance(scheme)
        assert covariance is not None
        weighted = HybridCovariance.of({part: (covariance, weight)})
        matrices.append(projected(space, weighted, rows.operator))
    return np.stack(matrices)


class Terms:
    """Terms holds S(x) around one centre. `lower` and `upper` are as far as it can be trusted.

    A covariance that acts point by point becomes kernels, which hold for any length. Any other, such as one
    with balance or transformed winds, is tabulated from its square root, at the centre and `step` either side of it.
    """

    def __init__(self, config: Config, space: Space, parameters: Sequence[Parameter], centre: Array, step: float):
        self.space = space
        self.parameters = parameters
        self.centre = centre
        self.step = step
        self.names = [parameter.name for parameter in parameters]
        self.lower, self.upper = np.array([parameter.limits for parameter in parameters], float).T
        self.tabulated = np.zeros(len(parameters), bool)  # whether each parameter enters through a table
        self._fitted_keys = [parameter.key for parameter in parameters]
        self._similarity_fields: list[Array] = []  # (ny, nx), of all kernels in turn
        self._terms: list[tuple[Amplitude, Matrix, Callable[[_Rows], Array]]] = []  # the last gives a block's data

        self.config = self._with_unit_weights(config)
        self.weights = weights_of(self.config, space)
        self._base = self._scheme_at({})
        if "static" in self.weights:
            self._add_static()
        if "ensemble" in self.weights:
            self._add_ensemble()
        amplitudes, matrices, self._data_of_terms = zip(*self._terms, strict=True)
        self.innovations = Innovations(amplitudes, matrices)

        # Doubling a fitted error shows which observations it applies to.
        errors = {parameter.name: parameter.value for parameter in parameters if is_error(parameter.name)}
        self._error_settings = variant(config, errors).observations
        self._doubled = {name: variant(config, {**errors, name: 2 * errors[name]}).observations for name in errors}

    def _with_unit_weights(self, config: Config) -> Config:
        """Return the configuration without new members, and with 1 for a fitted or tied weight.

        Such a weight enters through the amplitude instead.
        """
        weights = {}
        if config.method == "hybrid":
            for key in STATIC_WEIGHT, ENSEMBLE_WEIGHT:
                is_fitted = key in self._fitted_keys or is_tied(self._fitted_keys)
                weights[key] = 1 if is_fitted else weight_of(config, key)
        return variant(config, {**weights, "hybrid.adaptive": None, "perturbations": {"method": "none"}})

    def _scheme_at(self, moved: dict[int, float]) -> Scheme:
        """Build the scheme with the parameters of these indices at these entries of x, and the rest as configured."""
        settings = {self.names[index]: self.parameters[index].setting(x) for index, x in moved.items()}
        has_ensemble = self.config.method != "3dvar"
        return build_scheme(variant(self.config, settings), self.space, has_ensemble, quiet=True)

    def _indicator(self, *names: str) -> Array:
        """Return 1 for each parameter that has one of these names, and 0 for the others."""
        return np.isin(self.names, names).astype(float)

    def _profiles(self, key: str, complement: bool = False) -> tuple[Profile, ...]:
        """Return the profile of this weight or σ if it is fitted by level, and else none.

        With `complement` the profile is 1 less the weight.
        """
        if not any(parameter.level and parameter.key == key for parameter in self.parameters):
            return ()
        shares = hats(self.space, self.parameters, key)
        ones = np.ones(self.space.shape[0])
        if key.endswith(".sigma"):
            growth = shares * [parameter.value for parameter in self.parameters]
            return (Profile(0 * ones, slope=0 * shares, growth=growth, reference=growth.sum(axis=1), power=1.0),)
        constant = ones if complement else 0 * ones
        slope = -shares if complement else shares
        return (Profile(constant, slope=slope, growth=0 * shares, reference=ones, power=0.5),)

    def _amplitude(self, part: str, *scale_keys: str) -> Amplitude:
        """Return the factor on a term of the "static" or "ensemble" `part`: its weight times each scale squared."""
        is_complement = part == "ensemble" and is_tied(self._fitted_keys)  # its weight is 1 less the static one
        weight_key = STATIC_WEIGHT if is_complement else f"hybrid.{part}_weight"
        slope = self._indicator(weight_key)
        profiles = self._profiles(weight_key, is_complement)
        for key in scale_keys:
            profiles += self._profiles(key)
        return Amplitude(
            constant=float(is_complement or not slope.any()),
            slope=-slope if is_complement else slope,
            power=2 * self._indicator(*scale_keys),
            profiles=profiles,
        )

    def _vertical_modes(
        self, positions: Array, correlation: Correlation, key: str
    ) -> tuple[Array, FittedLevels | None]:
        """Return the vertical modes (fields, modes) of fields at these positions, and None if their length is fixed.

        If the length under `key` is fitted, the modes are a basis that holds near the centre, and `FittedLevels`
        gives the correlation in that basis. The length's lower limit is raised to where the basis holds.
        """
        levels, level_of_field = np.unique(positions, return_inverse=True)
        if key not in self.names or len(levels) == 1:
            return vertical_root(levels, correlation, _VERTICAL_DISCARD)[level_of_field], None
        index = self.names.index(key)
        self.lower[index] = max(self.lower[index], self.centre[index] - _SHORTER)
        gaps = levels[:, None] - levels
        eigenvalues, eigenvectors = np.linalg.eigh(correlation(gaps / np.exp(self.lower[index])))
        kept = eigenvalues > _VERTICAL_DISCARD
        return eigenvectors[level_of_field][:, kept], FittedLevels(gaps, eigenvectors[:, kept])

    def _limit_to_one_image(self, scale: Named, axes: Sequence[tuple[int, float]]) -> bool:
        """Lower a length's upper limit so that its periodic images can be left out. Return False if they cannot be."""
        correlation, length_keys = scale
        stretch = self._indicator(*length_keys)
        shortest_period = min(points * step for points, step in axes if points)
        room = np.log(shortest_period / 2 / correlation.reach(_IMAGES))
        if room < stretch @ self.centre + _ROOM_TO_GROW * stretch.any():
            return False
        self.upper = np.where(stretch, np.minimum(self.upper, room), self.upper)
        return True

    def _kernel(
        self,
        scales: Sequence[Named],
        alike: Sequence[Similarity],
        prefix: str,
        vertical: Named,
        levels: FittedLevels | None,
    ) -> KernelMatrix | None:
        """Return the kernel of these horizontal scales and similarities, whose keys start with `prefix`.

        The `vertical` correlation is part of it only if there are `levels`. The result is None for a shape other than
        the Gaussian, where periodic images matter or there are several scales.
        """
        grid = self.space.grid
        axes = _periodic_axes(grid)
        shape = scales[0][0].shape
        if shape != "gaussian":
            if len(scales) > 1:
                return None
            if any(points for points, _ in axes) and not self._limit_to_one_image(scales[0], axes):
                return None
        named = list(scales)
        columns = []  # of a corner's coordinates, where each similarity's field follows the position
        for similarity in alike:
            field_name = similarity.name[1:-1]  # without its quotes
            named.append((similarity.correlation, [f"{prefix}.similarity.{field_name}"]))
            columns.append(len(axes) + len(self._similarity_fields))
            self._similarity_fields.append(similarity.values[0])
        if levels is not None:
            named.append(vertical)
        lengths = np.array([correlation.length for correlation, _ in named])
        stretch = np.stack([self._indicator(*length_keys) for _, length_keys in named])
        moving = tuple(bool(row.any()) for row in stretch)
        dimensions = 1 if grid.is_line else 2
        return KernelMatrix(lengths, stretch, levels, moving, axes, dimensions, tuple(columns), shape)

    def _add_static(self) -> None:
        """Add the static covariance: a kernel for each term of each variable if it is separable, and else one table."""
        config = self.config
        if is_separable(config, self.space):
            for rank, term in enumerate(static_statistics(config, self.space, config.static)):
                for name, statistics in term.items():
                    self._add_static_kernel(name, statistics, static_prefix(config, name, rank))
            return
        by_level = [parameter.key for parameter in self.parameters if parameter.level and not parameter.is_weight]
        sigmas = list(dict.fromkeys(by_level))
        if sigmas and (config.static.balance != "none" or len(config.static.terms) > 1):
            raise InputError(
                f"tuning.parameters: {sigmas[0]} cannot be fitted by level with balance, or in such a sum."
            )
        self._add_table("static", "static.", "static.scale", *sigmas)

    def _add_static_kernel(self, name: str, statistics: Statistics, prefix: str) -> None:
        """Add one static term of one variable, whose keys start with `prefix`."""
        space = self.space
        fields = space.indices(name)
        vertical_key = "static.vertical_length"
        vertical = Correlation(statistics.vertical_length)
        root, levels = self._vertical_modes(space.vertical.positions[fields], vertical, vertical_key)
        modes = np.zeros((space.shape[0], root.shape[1]))
        modes[fields] = (np.sqrt(self.weights["static"][fields]) * statistics.sigma)[:, None] * root
        horizontal = Correlation(statistics.length), [f"{prefix}.length"]
        kernel = self._kernel([horizontal], statistics.alike, prefix, (vertical, [vertical_key]), levels)
        assert kernel is not None
        amplitude = self._amplitude("static", "static.scale", f"{prefix}.sigma")
        self._terms.append((amplitude, kernel, partial(_static_features, space, modes)))

    def _localization_scales(self, localization: Localization) -> list[_Scale]:
        """Return the localisation's scales, with one apart for each variable that has a key of its own."""
        variables = getattr(self.config.localization, "variables", {})
        variable_of_field = self.space.by_field(self.space.names)
        scales = []
        for place, scale in enumerate(localization.scales):
            correlation = scale.correlation or Correlation(np.inf)
            names = [name for name in variables if scale.fields[variable_of_field == name].any()]
            for name in names:
                length_keys = [f"localization.variables.{name}.length"]
                scales.append(_Scale((correlation, length_keys), place, variable_of_field == name))
            if not names:
                length_keys = [f"localization.bands.{scale.band or 0}.length", *SIZES]
                scales.append(_Scale((correlation, length_keys), place, scale.fields))
        return scales

    def _is_pointwise(self, localization: Localization) -> bool:
        """Return whether the localised ensemble covariance is a fixed correlation times products of the members."""
        has_transformed_winds = localization.winds != "components" and self.space.winds
        has_zero_mean = getattr(self.config.localization, "zero_mean", False)
        follows_heights = any(similarity.is_vertical for similarity in localization.alike)
        return not (has_transformed_winds or self.space.coarse or self._base.adapt or has_zero_mean or follows_heights)

    def _add_ensemble(self) -> None:
        """Add the localised ensemble covariance, as a kernel if it can be one, and else as a table."""
        localization = self._base.localization
        assert localization is not None
        if not (self._is_pointwise(localization) and self._add_ensemble_kernel(localization)):
            self._add_table("ensemble", "localization.", ENSEMBLE_SCALE)

    def _add_ensemble_kernel(self, localization: Localization) -> bool:
        """Add the ensemble covariance as a kernel. Return False if the shape of its localisation allows none."""
        taper = self._base.taper
        vertical_key = "localization.vertical_length"
        vertical = (taper and taper.vertical) or Correlation(np.inf)
        modes = localization.vertical
        levels = None
        if vertical_key in self.names:
            modes, levels = self._vertical_modes(self.space.vertical.positions, vertical, vertical_key)
        scales = self._localization_scales(localization)
        horizontal = [scale.named for scale in scales]
        kernel = self._kernel(horizontal, localization.alike, "localization", (vertical, [vertical_key]), levels)
        if kernel is None:
            return False
        weighted_modes = np.sqrt(self.weights["ensemble"])[:, None] * modes
        features = partial(_ensemble_features, self.space, localization, scales, weighted_modes)
        self._terms.append((self._amplitude("ensemble", ENSEMBLE_SCALE), kernel, features))
        return True

    def _add_table(self, part: str, prefix: str, *scale_keys: str) -> None:
        """Add the "static" or "ensemble" `part` as a table in the parameters whose names start with `prefix`.

        Those stay within one step of the centre. The `scale_keys` are not tabulated, and enter through the amplitude.
        """
        indices = [
            index
            for index, parameter in enumerate(self.parameters)
            if parameter.name.startswith(prefix) and parameter.key not in scale_keys
        ]
        self.tabulated[indices] = True
        self.lower[indices] = np.maximum(self.lower, self.centre - self.step)[indices]
        self.upper[indices] = np.minimum(self.upper, self.centre + self.step)[indices]
        middle = {index: self.centre[index] for index in indices}
        below = [middle | {index: middle[index] - self.step} for index in indices]
        above = [middle | {index: middle[index] + self.step} for index in indices]
        schemes = [self._scheme_at(moved) if moved else self._base for moved in (middle, *below, *above)]
        table = TabulatedMatrix(select=np.eye(len(self.names))[indices] / self.step, centre=self.centre)
        matrices = partial(_tabulated_matrices, self.space, schemes, part, self.weights[part])
        self._terms.append((self._amplitude(part, *scale_keys), table, matrices))

    def groups(self, sample: Sample, exact: int) -> list[Array]:
        """Return the rows of the used observations: together if there are at most `exact`, and else in local blocks."""
        used = sample.departures.used
        if len(used) <= exact:
            return [used] if len(used) else []
        places = self.space.grid.cartesian(sample.observations.y[used], sample.observations.x[used])
        return [used[rows] for rows in neighbourhoods(places, min(exact, LOCAL))]

    def _observation_errors(self, sample: Sample) -> tuple[Array, Array]:
        """Return each observation's error at x = 0, and its power in each parameter, (p, parameters): 1 or 0."""
        error = sample.errors(self._error_settings)
        power = np.zeros((len(error), len(self.names)))
        for name, doubled in self._doubled.items():
            power[:, self.names.index(name)] = sample.errors(doubled) > error
        return error * sample.departures.sharpening, power

    def _field_shares(self, operator: Operator) -> Array:
        """Return each observation's share in each field, |H| times the static σ; (p, 0) if no profile is fitted."""
        if not any(parameter.level for parameter in self.parameters):
            return np.zeros((len(operator), 0))
        variance = self._base.static_variance
        sigma = np.sqrt(np.where(variance > 0, variance, 1))
        index, weight = operator.stencils()
        return Operator.of(index, np.abs(weight)).on_fields(self.space).toarray() * sigma

    def blocks(self, sample: Sample, groups: Sequence[Array]) -> Iterator[InnovationBlock]:
        """Yield a block for each group of a sample's rows, with their innovations, errors and data for every term."""
        error, error_power = self._observation_errors(sample)

        @cache
        def perturbations_by_scale() -> list[Array]:
            assert self._base.localization is not None
            return sample.perturbations_by_scale(self._base.localization)

        for group in groups:
            operator = sample.departures.operator[group]
            corners, by_corner = at_corners(self.space, sample.observations[group], operator, self._similarity_fields)
            rows = _Rows(sample, perturbations_by_scale, operator, by_corner)
            yield InnovationBlock(
                innovation=sample.departures.innovation[group],
                variance=error[group] ** 2,
                error_power=error_power[group],
                fold=np.zeros(len(group), int) if sample.fold is None else sample.fold[group],
                corners=corners,
                fields=self._field_shares(operator),
                data=tuple(data_of(rows) for data_of in self._data_of_terms),
                error_correlation=error_correlation(sample.departures.observations[group]),
            )
