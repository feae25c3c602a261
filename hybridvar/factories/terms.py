"""From a configuration to the terms of the innovations' covariance, and from a sample to their data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.departures import Departures, Forecast
from hybridvar.assimilation.scheme import Scheme
from hybridvar.config import Config, variant
from hybridvar.config.observations import Observations as ObservationKeys
from hybridvar.covariance import Covariance, HybridCovariance, ensemble_covariance
from hybridvar.factories import parameters as keys
from hybridvar.factories.parameters import Parameter
from hybridvar.factories.scheme import build_scheme, weights_of
from hybridvar.factories.static import static_kernels
from hybridvar.geometry import Correlation, Space
from hybridvar.observations import Observations, Operator, Status
from hybridvar.observations.neighbours import neighbourhoods
from hybridvar.tuning.blocks import at_corners
from hybridvar.tuning.innovations import Amplitude, Block, Innovations, Kernel, Matrix, Table
from hybridvar.variational.cost import projected

LOCAL = 256  # observations in a block, where there are too many to take at once
_IMAGES = 1e-4  # the correlation half way round a periodic domain, up to which its images are left out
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

    perturbations: Array | None
    operator: Operator
    split: Array  # H by corner


class Terms:
    """S(x) around one centre. `lower` and `upper` are as far as it can be trusted.

    A covariance that acts point by point becomes kernels, which hold for any length. Any other (balance, a
    calibration, transformed winds, periodic images) is tabulated from its square root, at the centre and
    `step` either side of it.
    """

    def __init__(self, config: Config, space: Space, parameters: Sequence[Parameter], centre: Array, step: float):
        self.space, self.parameters, self.centre, self.step = space, parameters, centre, step
        self.names = [each.name for each in parameters]
        self.lower, self.upper = np.array([each.limits for each in parameters], float).T
        self.tabulated = np.zeros(len(parameters), bool)
        self._terms: list[tuple[Amplitude, Matrix, Callable[[_Rows], Array]]] = []

        # A fitted or tied weight is 1 here, and enters through the amplitude.
        given = {name: keys.weight_of(config, name) for name in _SCALES[:2]} if config.method == "hybrid" else {}
        unit = {name: 1 for name in given if name in self.names or keys.is_tied(self.names)}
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

    def _amplitude(self, part: str, *scales: str) -> Amplitude:
        slope = self._among(f"hybrid.{part}_weight")
        if part == "ensemble" and keys.is_tied(self.names):
            return Amplitude(1.0, -self._among(keys.STATIC_WEIGHT), 2 * self._among(*scales))
        return Amplitude(float(not slope.any()), slope, 2 * self._among(*scales))

    def _kernel(self, correlation: Correlation, *names: str) -> Kernel | None:
        """None where the periodic images matter."""
        box, stretch = self.space.grid.box, self._among(*names)
        box = np.zeros(3) if box is None else box
        if box.any() and np.isfinite(correlation.length):
            periods = box[(box > 0) & (np.array(self.space.grid.shape) > 1)]
            room = np.log(periods.min() / 2 / correlation.reach(_IMAGES))
            if room < stretch @ self.centre + 0.2 * stretch.any():
                return None
            self.upper = np.where(stretch, np.minimum(self.upper, room), self.upper)
        return Kernel(correlation.length, stretch, box, correlation.shape)

    def _add_static(self) -> None:
        space, upper = self.space, self.upper
        parts = None if "static.vertical_length" in self.names else static_kernels(self.config, space)
        kernels = [self._kernel(own, f"static.variables.{name}.length") for name, own, _ in parts or ()]
        if not parts or None in kernels:
            self.upper = upper
            return self._add_table("static", "static.", "static.scale")
        for (name, _, modes), kernel in zip(parts, filter(None, kernels), strict=True):
            modes = np.sqrt(self.weights["static"])[:, None] * modes

            def features(rows: _Rows, modes: Array = modes) -> Array:
                return rows.split @ modes[rows.operator.fields(space)]

            amplitude = self._amplitude("static", "static.scale", f"static.variables.{name}.sigma")
            self._terms.append((amplitude, kernel, features))

    def _add_ensemble(self) -> None:
        localization, taper = self._base.localization, self._base.taper
        assert localization is not None
        pointwise = localization.winds == "components" or not self.space.winds
        pointwise &= not (taper and self.config.localization.zero_mean)  # type: ignore[union-attr]
        pointwise &= "localization.vertical_length" not in self.names and not (localization.alike or self.space.coarse)
        if not (kernel := pointwise and self._kernel(taper.horizontal if taper else Correlation(np.inf), *keys.SIZES)):
            return self._add_table("ensemble", "localization.", keys.ENSEMBLE_SCALE)
        modes = np.sqrt(self.weights["ensemble"])[:, None] * localization.vertical

        def features(rows: _Rows) -> Array:
            assert rows.perturbations is not None
            count, index = len(rows.perturbations), rows.operator.index
            members = np.moveaxis(rows.perturbations.reshape(count, -1)[:, index], 0, -1)
            both = modes[rows.operator.fields(self.space)][..., None] * members[:, :, None, :]
            return rows.split @ both.reshape(*index.shape, -1) / np.sqrt(count - (localization.normalization == "K-1"))

        self._terms.append((self._amplitude("ensemble", keys.ENSEMBLE_SCALE), kernel, features))

    def _add_table(self, part: str, prefix: str, scale: str) -> None:
        own = [index for index, name in enumerate(self.names) if name.startswith(prefix) and name not in _SCALES]
        self.tabulated[own] = True
        self.lower[own] = np.maximum(self.lower, self.centre - self.step)[own]
        self.upper[own] = np.minimum(self.upper, self.centre + self.step)[own]
        middle = {index: self.centre[index] for index in own}
        sides = [middle | {index: middle[index] + sign * self.step} for sign in (-1, 1) for index in own]
        schemes = [self._scheme(moved) if moved else self._base for moved in (middle, *sides)]

        def matrices(rows: _Rows) -> Array:
            found = []
            for scheme in schemes:
                root: Covariance | None = scheme.static
                if part == "ensemble" and rows.perturbations is not None and scheme.localization:
                    root = ensemble_covariance(self.space, rows.perturbations, scheme.localization)
                assert root is not None
                found.append(
                    projected(self.space, HybridCovariance.of({part: (root, self.weights[part])}), rows.operator)
                )
            return np.stack(found)

        table = Table(np.eye(len(self.names))[own] / self.step, self.centre)
        self._terms.append((self._amplitude(part, scale), table, matrices))

    def groups(self, sample: Sample, exact: int) -> list[Array]:
        """The observations that were used: all together if there are at most `exact`, and else in local blocks."""
        used = np.flatnonzero(sample.departures.status == Status.USED)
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
        for rows in groups:
            operator = sample.departures.operator[rows]
            corners, split = at_corners(self.space, sample.observations[rows], operator)
            data = tuple(each(_Rows(sample.forecast.perturbations, operator, split)) for each in self._data)
            fold = np.zeros(len(rows), int) if sample.fold is None else sample.fold[rows]
            yield Block(sample.departures.innovation[rows], error[rows] ** 2, power[rows], fold, corners, data)
