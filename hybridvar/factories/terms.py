"""From a configuration to the terms of the innovations' covariance, and from a sample to their data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures, Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.config import Config, variant
from hybridvar.config.observations import Observations as ObservationKeys
from hybridvar.covariance import HybridCovariance, vertical_root
from hybridvar.errors import InputError
from hybridvar.factories import parameters as keys
from hybridvar.factories.parameters import Parameter
from hybridvar.factories.scheme import build_scheme, weights_of
from hybridvar.factories.static import is_separable, static_statistics
from hybridvar.geometry import Correlation, Similarity, Space
from hybridvar.observations import Observations, Operator
from hybridvar.observations.neighbours import neighbourhoods
from hybridvar.tuning.blocks import at_corners
from hybridvar.tuning.innovations import Amplitude, Block, Innovations, Matrix, Profile, Table
from hybridvar.tuning.kernels import Kernel, Levels
from hybridvar.variational.cost import projected

LOCAL = 256  # observations in a block, where there are too many to take at once
_IMAGES = 1e-4  # the correlation half way round a periodic domain, up to which its images are left out
_SHORTER = 1.0  # in the logarithm: how far a vertical length may fall before its basis is made anew
Named = tuple[Correlation, Sequence[str]]  # with the keys that its length is proportional to
_SCALES = (keys.STATIC_WEIGHT, keys.ENSEMBLE_WEIGHT, keys.ENSEMBLE_SCALE, "static.scale")


@dataclass(frozen=True)
class Sample:
    """One forecast, and its departures from the observations."""

    forecast: Forecast
    observations: Observations
    departures: Departures
    errors: Callable[[ObservationKeys], Array]  # of the observations, as other settings would make them
    fold: Array | None = None


@dataclass(frozen=True)
class _Rows:
    """The part of a sample that makes one block."""

    forecast: Forecast
    parts: Callable[[], list[Array]]  # the perturbations of each scale of the localisation
    operator: Operator
    split: Array  # H by corner


class Terms:
    """S(x) around one centre. `lower` and `upper` are as far as it can be trusted.

    A covariance that acts point by point becomes kernels, which hold for any length. Any other, such as one
    with balance or transformed winds, is tabulated from its square root, at the centre and `step` either side of it.
    """

    def __init__(self, config: Config, space: Space, parameters: Sequence[Parameter], centre: Array, step: float):
        self.space, self.parameters, self.centre, self.step = space, parameters, centre, step
        self.names = [each.name for each in parameters]
        self.lower, self.upper = np.array([each.limits for each in parameters], float).T
        self.tabulated = np.zeros(len(parameters), bool)
        self._keys, self._alike = {each.key for each in parameters}, list[Array]()
        self._terms: list[tuple[Amplitude, Matrix, Callable[[_Rows], Array]]] = []

        # A fitted or tied weight is 1 here, and enters through the amplitude.
        given = {name: keys.weight_of(config, name) for name in _SCALES[:2]} if config.method == "hybrid" else {}
        unit = {name: 1 for name in given if name in self._keys or keys.is_tied(list(self._keys))}
        self.config = variant(config, {**given, **unit, "hybrid.adaptive": None, "perturbations": {"method": "none"}})
        self.weights = weights_of(self.config, space)
        self._base = self._scheme({})
        if "static" in self.weights:
            self._add_static()
        if "ensemble" in self.weights:
            self._add_ensemble()
        amplitudes, matrices, self._data = zip(*self._terms, strict=True)
        self.innovations = Innovations(amplitudes, matrices)
        errors = {each.name: each.value for each in parameters if keys.is_error(each.name)}
        self._errors = variant(config, errors).observations
        self._doubled = {name: variant(config, {**errors, name: 2 * errors[name]}).observations for name in errors}

    def _scheme(self, moved: dict[int, float]) -> Scheme:
        settings = {self.names[index]: self.parameters[index].setting(x) for index, x in moved.items()}
        return build_scheme(variant(self.config, settings), self.space, self.config.method != "3dvar", quiet=True)

    def _among(self, *names: str) -> Array:
        return np.isin(self.names, names).astype(float)

    def _profile(self, key: str, complement: bool = False) -> tuple[Profile, ...]:
        """If this weight or σ is fitted by level."""
        if not any(each.level and each.key == key for each in self.parameters):
            return ()
        hats, ones = keys.hats(self.space, self.parameters, key), np.ones(self.space.shape[0])
        if key.endswith(".sigma"):
            growth = hats * [each.value for each in self.parameters]
            return (Profile(0 * ones, 0 * hats, growth, growth.sum(axis=1), 1.0),)
        return (Profile(complement * ones, -hats if complement else hats, 0 * hats, ones, 0.5),)

    def _amplitude(self, part: str, *scales: str) -> Amplitude:
        tied = part == "ensemble" and keys.is_tied(list(self._keys))
        slope = self._among(weight := keys.STATIC_WEIGHT if tied else f"hybrid.{part}_weight")
        profiles = sum(map(self._profile, scales), self._profile(weight, tied))
        return Amplitude(float(tied or not slope.any()), -slope if tied else slope, 2 * self._among(*scales), profiles)

    def _levels(self, positions: Array, correlation: Correlation, key: str) -> tuple[Array, Levels | None]:
        """The vertical modes of fields at these positions. For a fitted length, they are a basis that holds near it."""
        levels, level_of = np.unique(positions, return_inverse=True)
        if key not in self.names or len(levels) == 1:
            return vertical_root(levels, correlation, 1e-5)[level_of], None
        index, gaps = self.names.index(key), levels[:, None] - levels
        self.lower[index] = max(self.lower[index], self.centre[index] - _SHORTER)
        values, vectors = np.linalg.eigh(correlation(gaps / np.exp(self.lower[index])))
        return vectors[level_of][:, values > 1e-5], Levels(gaps, vectors[:, values > 1e-5])

    def _kernel(
        self, scales: Sequence[Named], alike: Sequence[Similarity], prefix: str, vertical: tuple[Named, Levels | None]
    ) -> Kernel | None:
        """None for a shape other than the Gaussian, where periodic images matter or there are several scales."""
        grid, shape = self.space.grid, scales[0][0].shape
        periodic = [False] * 3 if grid.box is None else [axis.periodic and axis.size > 1 for axis in (grid.y, grid.x)]
        sides = zip((grid.y, grid.x, grid.x), periodic, strict=False)
        axes = tuple((axis.size, axis.step) if on else (0, 1.0) for axis, on in sides)
        if shape != "gaussian" and len(scales) > 1:
            return None
        if shape != "gaussian" and any(periodic):
            stretch = self._among(*scales[0][1])
            room = np.log(min(points * step for points, step in axes if points) / 2 / scales[0][0].reach(_IMAGES))
            if room < stretch @ self.centre + 0.2 * stretch.any():
                return None
            self.upper = np.where(stretch, np.minimum(self.upper, room), self.upper)
        named = [*scales, *((own.correlation, [f"{prefix}.similarity.{own.name[1:-1]}"]) for own in alike)]
        named += [vertical[0]] * (vertical[1] is not None)
        columns = tuple(len(axes) + len(self._alike) + number for number in range(len(alike)))
        self._alike += [own.values[0] for own in alike]
        lengths, stretch = np.array([own.length for own, _ in named]), np.stack([self._among(*own) for _, own in named])
        moving = tuple(bool(own.any()) for own in stretch)
        return Kernel(lengths, stretch, vertical[1], moving, axes, 1 if grid.is_line else 2, columns, shape)

    def _add_static(self) -> None:
        config, space, key = self.config, self.space, "static.vertical_length"
        if not is_separable(config, space):
            sigmas = list(dict.fromkeys(each.key for each in self.parameters if each.level and not each.is_weight))
            if sigmas and (config.static.balance != "none" or len(config.static.terms) > 1):
                raise InputError(
                    f"tuning.parameters: {sigmas[0]} cannot be fitted by level with balance, or in such a sum."
                )
            return self._add_table("static", "static.", "static.scale", *sigmas)
        for rank, term in enumerate(static_statistics(config, space, config.static)):
            for name, own in term.items():
                prefix = keys.static_prefix(config, name, rank)
                fields = space.indices(name)
                depth = Correlation(own.vertical_length)
                root, levels = self._levels(space.vertical.positions[fields], depth, key)
                modes = np.zeros((space.shape[0], root.shape[1]))
                modes[fields] = (np.sqrt(self.weights["static"][fields]) * own.sigma)[:, None] * root
                scale = Correlation(own.length), [f"{prefix}.length"]
                kernel = self._kernel([scale], own.alike, prefix, ((depth, [key]), levels))
                assert kernel is not None

                def features(rows: _Rows, modes: Array = modes) -> Array:
                    return (rows.split @ modes[rows.operator.fields(space)])[:, :, None]

                self._terms.append((self._amplitude("static", "static.scale", f"{prefix}.sigma"), kernel, features))

    def _scales(self) -> list[tuple[Named, int, Array]]:
        """Of the localisation: each that has a key of its own, with its place among the scales, and its fields."""
        localization, space = self._base.localization, self.space
        assert localization is not None
        variables, found = getattr(self.config.localization, "variables", {}), list[tuple[Named, int, Array]]()
        named = space.by_field(space.names)
        for place, scale in enumerate(localization.scales):
            names = [name for name in variables if scale.fields[named == name].any()]
            own = {f"localization.variables.{name}.length": named == name for name in names}
            correlation, shared = scale.correlation or Correlation(np.inf), () if own else keys.SIZES
            for key, fields in own.items() or [(f"localization.bands.{scale.band or 0}.length", scale.fields)]:
                found.append(((correlation, [key, *shared]), place, fields))
        return found

    def _add_ensemble(self) -> None:
        localization, taper, space = self._base.localization, self._base.taper, self.space
        key = "localization.vertical_length"
        assert localization is not None
        pointwise = (localization.winds == "components" or not space.winds) and not (space.coarse or self._base.adapt)
        pointwise &= not getattr(self.config.localization, "zero_mean", False)
        pointwise &= not any(own.is_vertical for own in localization.alike)
        scales, depth = self._scales(), (taper and taper.vertical) or Correlation(np.inf)
        modes, levels = localization.vertical, None
        if pointwise and key in self.names:
            modes, levels = self._levels(space.vertical.positions, depth, key)
        named = [own for own, *_ in scales]
        kernel = pointwise and self._kernel(named, localization.alike, "localization", ((depth, [key]), levels))
        if not kernel:
            return self._add_table("ensemble", "localization.", keys.ENSEMBLE_SCALE)
        modes = np.sqrt(self.weights["ensemble"])[:, None] * modes

        def features(rows: _Rows) -> Array:
            parts, index, fields, found = rows.parts(), rows.operator.index, rows.operator.fields(space), []
            for _, place, own in scales:
                members = np.moveaxis(parts[place].reshape(len(parts[place]), -1)[:, index], 0, -1)
                both = (own[:, None] * modes)[fields][..., None] * members[:, :, None, :]
                found.append(rows.split @ both.reshape(*index.shape, -1))
            pooled = replace(localization, times=len(parts[0]) // rows.forecast.members)
            return np.stack(found, axis=2) / np.sqrt(pooled.divisor(len(parts[0])))

        self._terms.append((self._amplitude("ensemble", keys.ENSEMBLE_SCALE), kernel, features))

    def _add_table(self, part: str, prefix: str, *scales: str) -> None:
        own = [at for at, each in enumerate(self.parameters) if each.name.startswith(prefix) and each.key not in scales]
        self.tabulated[own] = True
        self.lower[own] = np.maximum(self.lower, self.centre - self.step)[own]
        self.upper[own] = np.minimum(self.upper, self.centre + self.step)[own]
        middle = {index: self.centre[index] for index in own}
        sides = [middle | {index: middle[index] + sign * self.step} for sign in (-1, 1) for index in own]
        schemes = [self._scheme(moved) if moved else self._base for moved in (middle, *sides)]

        def matrices(rows: _Rows) -> Array:
            found, members = [], (rows.forecast.perturbations, rows.forecast.shifted)
            for scheme in schemes:
                root = scheme.static if part == "static" else scheme.covariance(*members).parts[-1]
                assert root is not None
                weighted = HybridCovariance.of({part: (root, self.weights[part])})
                found.append(projected(self.space, weighted, rows.operator))
            return np.stack(found)

        table = Table(np.eye(len(self.names))[own] / self.step, self.centre)
        self._terms.append((self._amplitude(part, *scales), table, matrices))

    def groups(self, sample: Sample, exact: int) -> list[Array]:
        """The observations that were used: all together if there are at most `exact`, and else in local blocks."""
        used = sample.departures.used
        if len(used) <= exact:
            return [used] if len(used) else []
        places = self.space.grid.cartesian(sample.observations.y[used], sample.observations.x[used])
        return [used[rows] for rows in neighbourhoods(places, min(exact, LOCAL))]

    def blocks(self, sample: Sample, groups: Sequence[Array]) -> Iterator[Block]:
        error = sample.errors(self._errors)
        power = np.zeros((len(error), len(self.names)))
        for name, doubled in self._doubled.items():
            power[:, self.names.index(name)] = sample.errors(doubled) > error
        error = error * sample.departures.sharpening
        forecast, localization, size = sample.forecast, self._base.localization, self.space.shape[0]
        parts = cache(lambda: localization.parts(forecast.pooled))  # type: ignore[union-attr]
        sigma = np.sqrt(np.where(self._base.static_variance > 0, self._base.static_variance, 1))
        for rows in groups:
            operator = sample.departures.operator[rows]
            corners, split = at_corners(self.space, sample.observations[rows], operator, self._alike)
            data = tuple(each(_Rows(forecast, parts, operator, split)) for each in self._data)
            fold = np.zeros(len(rows), int) if sample.fold is None else sample.fold[rows]
            fields = np.zeros((len(rows), 0))
            if any(each.level for each in self.parameters):
                fields = Operator(operator.fields(self.space), np.abs(operator.weight)).matrix(size).toarray() * sigma
            yield Block(sample.departures.innovation[rows], error[rows] ** 2, power[rows], fold, corners, fields, data)
