"""Build the terms of the innovations' covariance from a configuration, and their data from a sample.

The covariance is S(x) = R(x) + Σ a(x) M(x), where x holds the fitted parameters. Each term is an amplitude a times a
matrix M, which is either a kernel or a table.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hybridvar.arrays import Array
from hybridvar.assimilation.among_reports import stencils_of
from hybridvar.assimilation.scheme import Scheme
from hybridvar.config import Config, variant
from hybridvar.config.maps import FieldMap
from hybridvar.covariance import Covariance, HybridCovariance, Localization, Stencils
from hybridvar.covariance.closed_form import ClosedForm
from hybridvar.covariance.kernel import Corners, Kernel, room_before_images
from hybridvar.covariance.window import Persistent
from hybridvar.errors import InputError
from hybridvar.factories.fitting.as_hybrid import as_hybrid
from hybridvar.factories.fitting.keys import (
    ENSEMBLE_SCALE,
    ENSEMBLE_WEIGHT,
    SIZES,
    STATIC_WEIGHT,
    is_error,
    is_tied,
    static_prefix,
    weight_of,
)
from hybridvar.factories.fitting.parameters import Parameter
from hybridvar.factories.fitting.profiles import hats
from hybridvar.factories.fitting.sample import Sample
from hybridvar.factories.scheme import build_scheme, weights_of
from hybridvar.factories.static import static_statistics
from hybridvar.geometry import Correlation, Grid, Similarity, Space
from hybridvar.limits import require_few_adjoints
from hybridvar.observations import Operator
from hybridvar.observations.neighbours import neighbourhoods
from hybridvar.tuning.batches import error_correlation
from hybridvar.tuning.innovations import (
    Amplitude,
    InnovationBlock,
    InnovationCovariance,
    Profile,
    TabulatedMatrix,
    TermMatrix,
)
from hybridvar.tuning.kernels import FittedKernel, FittedLevels

LOCAL = 256  # observations in a block, where there are too many to take at once
_ROOM_TO_GROW = 0.2  # in the logarithm: how far a fitted length must be able to rise before periodic images matter
_SHORTER = 1.0  # in the logarithm: how far a vertical length may fall before its basis is made anew
_VERTICAL_DISCARD = 1e-5  # the variance of the vertical modes that are dropped
_KeyedCorrelation = tuple[Correlation, Sequence[str]]  # with the keys to which its length is proportional


class _Group(NamedTuple):
    """A _Group holds the reports of one block, with what a term needs to make its data for them."""

    sample: Sample
    rows: Array
    stencils: Stencils  # H
    ensemble_of: Callable[[Scheme], Covariance]  # builds a scheme's ensemble covariance


_Data = Callable[[_Group], Corners | Array]  # gives a term's data for a block


class _Scale(NamedTuple):
    """A _Scale is a scale of the localisation, or the part of one whose variable has a length of its own."""

    keyed_correlation: _KeyedCorrelation
    place: int  # among the localisation's scales
    fields: Array  # whether each field is in it


def _may_meet_images(form: ClosedForm) -> bool:
    """Return whether a static term is no Gaussian and lies on a periodic grid, where a kernel cannot sum its images."""
    correlation = form.scales[0].correlation
    return not correlation.is_gaussian and np.isfinite(room_before_images(form.grid, correlation))


class Terms:
    """Terms holds S(x) around one centre. `lower` and `upper` are as far as it can be trusted.

    A covariance that acts point by point becomes kernels, which hold for any length. Any other, such as one
    with balance or transformed winds, is tabulated from its square root, at the centre and `step` either side of it.
    So is every covariance of 4D-Var, which the model carries to the reports.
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
        self._terms: list[tuple[Amplitude, TermMatrix, _Data]] = []

        self._has_adjoint = config.traits.time == "adjoint"
        is_ensemble_filter = config.traits.covariance == "ensemble"
        self.config = self._with_unit_weights(as_hybrid(config, space) if is_ensemble_filter else config)
        self.weights = weights_of(self.config, space)
        self._base = self._scheme_at({})
        if "static" in self.weights:
            self._add_static()
        if "ensemble" in self.weights:
            self._add_ensemble()
        if config.traits.covariance == "kalman":
            self._add_fixed(self._indicator("static.scale"), self._among_predicted)
        elif self._base.model_error:
            self._add_fixed(self._indicator(), self._model_error_among)
        amplitudes, matrices, self._data_of_terms = zip(*self._terms, strict=True)
        self.innovations = InnovationCovariance(amplitudes, matrices)

        # Doubling a fitted error shows which observations it applies to.
        errors = {parameter.name: parameter.value for parameter in parameters if is_error(parameter.name)}
        self._error_settings = variant(config, errors).observations
        self._doubled = {name: variant(config, {**errors, name: 2 * errors[name]}).observations for name in errors}

    def _with_unit_weights(self, config: Config) -> Config:
        """Return the configuration without new members, and with 1 for a fitted or tied weight.

        Such a weight enters through the amplitude instead.
        """
        weights = {}
        if config.traits.has_members:
            for key in STATIC_WEIGHT, ENSEMBLE_WEIGHT:
                is_fitted = key in self._fitted_keys or is_tied(self._fitted_keys)
                weight = 1 if is_fitted else weight_of(config, key)
                if not isinstance(weight, FieldMap):
                    weights[key] = weight
        return variant(config, {**weights, "hybrid.adaptive": None, "perturbations": {"method": "none"}})

    def _scheme_at(self, moved: dict[int, float]) -> Scheme:
        """Build the scheme with the parameters of these indices at these entries of x, and the rest as configured."""
        settings = {self.names[index]: self.parameters[index].setting(x) for index, x in moved.items()}
        has_ensemble = self.config.traits.has_members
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
        if self._has_adjoint:
            raise InputError(
                f"tuning.parameters: {key} cannot be fitted by level with method {self.config.method}, since the model "
                "mixes the levels, and it is then no factor on the whole covariance of its reports."
            )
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

    def _static_of(self, scheme: Scheme) -> Covariance:
        """Return a scheme's static covariance for reports at any time of a window, whose increments are the same."""
        assert scheme.static is not None
        return Persistent(scheme.static, self.space.shape[0], times=1)

    def _weighted(self, part: str, covariance: Covariance) -> Covariance:
        """Return the covariance of the "static" or "ensemble" `part`, times as much of its weight as is not fitted."""
        return HybridCovariance.of({part: (covariance, self.weights[part])})

    def _fitted_levels(self, modes: Array, correlation: Correlation, key: str) -> tuple[Array, FittedLevels | None]:
        """Return the vertical `modes` (fields, modes) of a correlation as they are, and None, if its length is fixed.

        If the length under `key` is fitted, the modes become a basis that holds near the centre, and `FittedLevels`
        gives the correlation in that basis. The length's lower limit is raised to where the basis holds.
        """
        is_reached = modes.any(axis=1)
        levels, level_of_field = np.unique(self.space.vertical.positions[is_reached], return_inverse=True)
        if key not in self.names or len(levels) == 1:
            return modes, None
        index = self.names.index(key)
        self.lower[index] = max(self.lower[index], self.centre[index] - _SHORTER)
        gaps = levels[:, None] - levels
        eigenvalues, eigenvectors = np.linalg.eigh(correlation(gaps / np.exp(self.lower[index])))
        basis = eigenvectors[:, eigenvalues > _VERTICAL_DISCARD]
        on_fields = np.zeros((len(modes), basis.shape[1]))
        on_fields[is_reached] = basis[level_of_field]
        return on_fields, FittedLevels(gaps / correlation.length, basis, replace(correlation, length=1.0))

    def _limit_to_one_image(self, grid: Grid, scale: _KeyedCorrelation) -> bool:
        """Lower a length's upper limit so that its periodic images can be left out. Return False if they cannot be."""
        correlation, length_keys = scale
        stretch = self._indicator(*length_keys)
        room = np.log(room_before_images(grid, correlation))
        if room < stretch @ self.centre + _ROOM_TO_GROW * stretch.any():
            return False
        self.upper = np.where(stretch, np.minimum(self.upper, room), self.upper)
        return True

    def _kernel(
        self,
        grid: Grid,
        scales: Sequence[_KeyedCorrelation],
        alike: Sequence[Similarity],
        prefix: str,
        levels: FittedLevels | None,
    ) -> FittedKernel | None:
        """Return the kernel of these horizontal scales and similarities, whose keys start with `prefix`.

        The result is None for a shape other than the Gaussian, if its periodic images may come to matter.
        """
        correlations = [correlation for correlation, _ in scales]
        is_gaussian = correlations[0].is_gaussian
        if not is_gaussian and not (len(scales) == 1 and self._limit_to_one_image(grid, scales[0])):
            return None
        length_keys = [keys for _, keys in scales]
        length_keys += [[f"{prefix}.similarity.{similarity.name[1:-1]}"] for similarity in alike]  # without quotes
        if levels is not None:
            length_keys.append([prefix.partition(".")[0] + ".vertical_length"])
        sums_images = is_gaussian and np.isfinite(correlations[0].length)
        kernel = Kernel.of(grid, correlations, [similarity.correlation for similarity in alike], bool(sums_images))
        return FittedKernel.of(kernel, np.stack([self._indicator(*keys) for keys in length_keys]), levels)

    def _add_static(self) -> None:
        """Add the static covariance: a kernel for each of its closed forms if it has them, and else one table."""
        config = self.config
        forms = self._weighted("static", self._static_of(self._base)).closed_forms
        if forms and any(map(_may_meet_images, forms)):
            forms = None
        if forms is not None and config.static.variables and not self._has_adjoint:
            terms_so_far: Counter[str] = Counter()
            for form in forms:
                assert form.variable is not None
                self._add_static_kernel(form, form.variable, rank=terms_so_far[form.variable])
                terms_so_far[form.variable] += 1
            return
        by_level = [parameter.key for parameter in self.parameters if parameter.level and not parameter.is_weight]
        sigmas = list(dict.fromkeys(by_level))
        if sigmas and (config.static.balance != "none" or len(config.static.terms) > 1):
            raise InputError(
                f"tuning.parameters: {sigmas[0]} cannot be fitted by level with balance, or in a sum of terms on "
                "levels that follow the terrain, since it is then no factor on the whole covariance of its reports."
            )
        self._add_table("static", "static.", "static.scale", *sigmas)

    def _add_static_kernel(self, form: ClosedForm, name: str, rank: int) -> None:
        """Add the closed form of one variable's static term of this rank."""
        prefix = static_prefix(self.config, name, rank)
        (features,) = form.scales
        levels = None
        if "static.vertical_length" in self.names:
            statistics = static_statistics(self.config, self.space, self.config.static)[rank][name]
            vertical = Correlation(statistics.vertical_length)
            modes, levels = self._fitted_levels(features.vertical, vertical, "static.vertical_length")
            form = replace(form, scales=(replace(features, vertical=modes),))
        kernel = self._kernel(form.grid, [(features.correlation, [f"{prefix}.length"])], form.alike, prefix, levels)
        assert kernel is not None
        amplitude = self._amplitude("static", "static.scale", f"{prefix}.sigma")
        self._terms.append((amplitude, kernel, lambda group: form.corners(group.stencils)))

    def _localization_scales(self, localization: Localization) -> list[_Scale]:
        """Return the localisation's scales, with one apart for each variable that has a key of its own."""
        variables = getattr(self.config.localization, "variables", {})
        variable_of_field = self.space.by_field(self.space.names)
        scales = []
        for place, (scale, correlation) in enumerate(zip(localization.scales, localization.correlations, strict=True)):
            names = [name for name in variables if scale.fields[variable_of_field == name].any()]
            for name in names:
                length_keys = [f"localization.variables.{name}.length"]
                scales.append(_Scale((correlation, length_keys), place, variable_of_field == name))
            if not names:
                length_keys = [f"localization.bands.{scale.band or 0}.length", *SIZES]
                scales.append(_Scale((correlation, length_keys), place, scale.fields))
        return scales

    def _add_ensemble(self) -> None:
        """Add the localised ensemble covariance, as a kernel if it can be one, and else as a table."""
        localization = self._base.localization
        assert localization is not None
        has_closed_form = localization.has_closed_form(self.space) and not (self._base.adapt or self._has_adjoint)
        if not (has_closed_form and self._add_ensemble_kernel(localization)):
            self._add_table("ensemble", "localization.", ENSEMBLE_SCALE)

    def _add_ensemble_kernel(self, localization: Localization) -> bool:
        """Add the ensemble covariance as a kernel. Return False if the shape of its localisation allows none."""
        taper = self._base.taper
        vertical = (taper and taper.vertical) or Correlation(np.inf)
        modes, levels = self._fitted_levels(localization.vertical, vertical, "localization.vertical_length")
        scales = self._localization_scales(localization)
        grid = self.space.of_members.grid
        kernel = self._kernel(
            grid, [scale.keyed_correlation for scale in scales], localization.alike, "localization", levels
        )
        if kernel is None:
            return False

        def corners(group: _Group) -> Corners:
            forms = self._weighted("ensemble", group.ensemble_of(self._base)).closed_forms
            assert forms is not None
            (form,) = forms
            times = len(form.scales[0].vertical) // len(modes)  # of a window, if each has members of its own
            split = [
                replace(form.scales[scale.place], vertical=np.tile(scale.fields[:, None] * modes, (times, 1)))
                for scale in scales
            ]
            return replace(form, scales=tuple(split)).corners(group.stencils)

        self._terms.append((self._amplitude("ensemble", ENSEMBLE_SCALE), kernel, corners))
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

        def matrix(group: _Group, scheme: Scheme) -> Array:
            weighted = self._weighted(part, self._static_of(scheme) if part == "static" else group.ensemble_of(scheme))
            return (group.sample.propagated(weighted) if self._has_adjoint else weighted).among(group.stencils)

        def matrices(group: _Group) -> Array:
            return np.stack([matrix(group, scheme) for scheme in schemes])

        self._terms.append((self._amplitude(part, *scale_keys), table, matrices))

    def _add_fixed(self, is_scale: Array, matrix_of: Callable[[_Group], Array]) -> None:
        """Add a term whose matrix no parameter changes. It goes with the square of any that `is_scale` marks."""
        amplitude = Amplitude(constant=1.0, slope=0 * is_scale, power=2 * is_scale)
        table = TabulatedMatrix(select=np.zeros((0, len(self.names))), centre=self.centre)
        self._terms.append((amplitude, table, lambda group: matrix_of(group)[None]))

    @staticmethod
    def _among_predicted(group: _Group) -> Array:
        """Return HPHᵀ, with the covariance that a Kalman filter had when it took the reports."""
        assert group.sample.predicted is not None
        return group.sample.predicted.among(group.rows)

    def _model_error_among(self, group: _Group) -> Array:
        """Return the covariance that the model's errors in the slots of the window give the reports."""
        model_error = self._base.model_error
        assert model_error is not None
        no_first_error = HybridCovariance.of({"static": (model_error, np.zeros(self.space.shape[0]))})
        return group.sample.propagated(no_first_error, model_error).among(group.stencils)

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
        stencils = stencils_of(self.space, operator.at_one_time(self.space))
        shares = np.zeros((stencils.count, len(sigma)))
        np.add.at(shares, (stencils.row, stencils.points.field), np.abs(stencils.weight))
        return shares * sigma

    def blocks(self, sample: Sample, groups: Sequence[Array]) -> Iterator[InnovationBlock]:
        """Yield a block for each group of a sample's rows, with their innovations, errors and data for every term."""
        error, error_power = self._observation_errors(sample)
        innovation = (sample.predicted or sample.departures).innovation
        if self._has_adjoint and (dynamics := sample.forecast.whole.dynamics):
            require_few_adjoints(self.config.method, sum(map(len, groups)), self.space, dynamics.model.steps)

        base_ensemble = cache(lambda: sample.ensemble_covariance(self._base))  # all groups share it

        def ensemble_of(scheme: Scheme) -> Covariance:
            return base_ensemble() if scheme is self._base else sample.ensemble_covariance(scheme)

        for rows in groups:
            operator = sample.departures.operator[rows]
            block_reports = _Group(sample, rows, stencils_of(self.space, operator), ensemble_of)
            yield InnovationBlock(
                innovation=innovation[rows],
                variance=error[rows] ** 2,
                error_power=error_power[rows],
                fold=np.zeros(len(rows), int) if sample.fold is None else sample.fold[rows],
                fields=self._field_shares(operator),
                data=tuple(data_of(block_reports) for data_of in self._data_of_terms),
                error_correlation=error_correlation(sample.departures.observations[rows]),
            )
