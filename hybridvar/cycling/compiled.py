"""Many cycles of a transform filter, a hybrid or 3D-Var on a small state as one compiled loop, without Python."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hybridvar.arrays import STATIC, Array, Tensor, is_sound, pytree
from hybridvar.assimilation.ensemble import rescaled
from hybridvar.covariance import Covariance
from hybridvar.covariance.ensemble import EnsembleCovariance
from hybridvar.cycling.loop import cycle
from hybridvar.filters.base import CycleContext, Prior, Step
from hybridvar.filters.letkf import local_update
from hybridvar.filters.rescaling import centred
from hybridvar.filters.transform import scaled_perturbations
from hybridvar.geometry import Space
from hybridvar.models import Model
from hybridvar.observations.quality import innovation_size
from hybridvar.variational.cost import CostFunction, MatrixCost
from hybridvar.variational.inverse import solved
from hybridvar.variational.lbfgs import minimise

_StartFields = tuple[Tensor, ...]  # those of a `_Start`, as `jax.lax.scan` carries them
_REJECT_ALL = -1  # a threshold of the background check that no report passes


class _Start(NamedTuple):
    """A _Start holds the states that a compiled cycle starts from, and the truth and random numbers that it needs."""

    states: Tensor  # the analysis, then the members
    truth: Tensor  # at the end of the cycle, as a state of the model
    noise: Tensor  # the errors of the reports, (p,)
    rotation: Tensor | None  # the matrix of the rotation step, if there is one
    added: Tensor | None  # the draws of the additive step, if there is one


def _by_scipy(tolerance: float, max_iterations: int, packed: Tensor) -> Array:
    """Minimise J by L-BFGS. Return the control vector, followed by whether it converged and by the iterations.

    `packed` is the matrix from the control vector to R^−½ H δx, with R^−½ d as one more column. JAX may call this
    from a thread that knows no doubles, so they come and go as pairs of integers.
    """
    columns = np.asarray(packed).view(float)[..., 0]
    cost = MatrixCost(columns[:, :-1], columns[:, -1], sizes=(columns.shape[1] - 1,))
    minimum = minimise(cost, tolerance, max_iterations)
    result = np.append(minimum.control, [minimum.converged, minimum.iterations])
    return result[:, None].view(np.uint32)


@dataclass(frozen=True)
class _DrawnAdditive(Step):
    """A _DrawnAdditive is the additive step of a compiled cycle, whose random numbers were drawn beforehand."""

    draws: Tensor

    def __call__(self, perturbations: Tensor, prior: Prior) -> Tensor:
        """Add the draws to the perturbations."""
        return perturbations + self.draws


def _has_members(part: object) -> bool:
    """Return whether a part of a covariance is an ensemble's."""
    return isinstance(part, EnsembleCovariance)


@pytree
class CompiledHybrid:
    """A CompiledHybrid makes the variational analysis of a compiled cycle, with dense matrices."""

    covariance: Covariance  # with any members, which each cycle replaces
    limits: tuple[float, int] = field(metadata=STATIC)  # the tolerance and the most iterations
    by_lbfgs: bool = field(metadata=STATIC)  # or else by conjugate gradients, which need not leave the compiled loop

    def __call__(self, perturbations: Tensor | None, operator: Tensor, innovation: Tensor) -> tuple[Tensor, ...]:
        """Return the increment, whether it converged, and the iterations. `operator` is R^−½ H, `innovation` R^−½ d."""
        covariance = jax.tree.map(
            lambda part: replace(part, perturbations=perturbations) if _has_members(part) else part,
            self.covariance,
            is_leaf=_has_members,
        )
        _, adjoint = jax.vjp(covariance.on_grid, jnp.zeros(covariance.size))
        (matrix,) = jax.vmap(adjoint)(operator)  # R^−½ H B^½, (p, controls)
        solve = self._lbfgs if self.by_lbfgs else self._conjugate_gradients
        control, converged, iterations = solve(matrix, innovation)
        return covariance.on_grid(control), converged.astype(int), jnp.astype(iterations, int)

    def _lbfgs(self, matrix: Tensor, innovation: Tensor) -> tuple[Tensor, ...]:
        """Return the control vector at the minimum, whether it converged, and the iterations, by a call to SciPy."""
        packed = jax.lax.bitcast_convert_type(jnp.column_stack([matrix, innovation]), np.uint32)
        result_shape = jax.ShapeDtypeStruct((matrix.shape[1] + 2, 2), np.uint32)
        packed_result = jax.pure_callback(partial(_by_scipy, *self.limits), result_shape, packed)
        result = jax.lax.bitcast_convert_type(packed_result, np.float64)
        return result[:-2], result[-2], result[-1]

    def _conjugate_gradients(self, matrix: Tensor, innovation: Tensor) -> tuple[Tensor, ...]:
        """Return the control vector at the minimum, whether it converged, and the iterations, all within JAX."""
        reports, controls = matrix.shape
        cost = CostFunction(Partial(jnp.matmul, matrix), jnp.ones((reports, 1)), innovation, (controls,))
        return solved(cost, innovation @ matrix, *self.limits)


@pytree
class CompiledTwin:
    """A CompiledTwin is the `System` of a twin experiment whose reports stay in their places, written in JAX."""

    operator: Tensor  # H, (p, fields, ny, nx)
    error: Tensor  # (p,)
    tapers: Tensor | None  # the filter's; None without an ensemble
    threshold: Tensor  # of the background check; infinite for none
    static_variance: Tensor  # (p,), for that check
    scale: Tensor  # of the forecast perturbations
    inflation: Tensor
    hybrid: CompiledHybrid | None  # None if the filter makes the analysis
    steps: tuple[Step | None, ...] = field(metadata=STATIC)  # None for the additive one, whose draws are given
    space: Space = field(metadata=STATIC)
    model: Model | None = field(metadata=STATIC)  # None if JAX cannot trace it
    from_mean: bool = field(metadata=STATIC)  # whether the background is the members' mean, and not the control

    def _at_reports(self, states: Tensor) -> Tensor:
        """Apply H to states (…, fields, ny, nx), which gives (…, p)."""
        return jnp.tensordot(states, self.operator, ((-3, -2, -1), (1, 2, 3)))

    def forecast(self, state: _StartFields) -> Tensor:
        """Return the forecasts of the control and the members."""
        assert self.model is not None
        forecasts, _ = jax.vmap(self.model.advance)(_Start(*state).states)
        return forecasts

    def observe(self, state: _StartFields, forecasts: Tensor) -> Tensor:
        """Return the values of the reports: the truth at their places, plus their noise."""
        start = _Start(*state)
        return self._at_reports(start.truth) + start.noise

    def analyse(self, state: _StartFields, forecasts: Tensor, values: Tensor) -> tuple[_StartFields, dict[str, Tensor]]:
        """Check the reports, analyse them and renew the members. Return the next state, and the arrays to score."""
        start = _Start(*state)
        background = forecasts[1:].mean(axis=0) if self.from_mean else forecasts[0]
        perturbations = None if self.tapers is None else self.scale * centred(forecasts[1:])
        observed = None if perturbations is None else self._at_reports(perturbations).T  # (p, K)
        innovation = values - self._at_reports(background)
        used = innovation_size(innovation, self.error, self.static_variance, observed) <= self.threshold
        record: dict[str, Tensor] = {"converged": 1, "iterations": 0, "inflation": 1.0}

        # A rejected report keeps its row, with a weight of 0, so that all cycles have arrays of one shape.
        control_and_members = jnp.zeros_like(forecasts)
        if observed is not None:
            scaled = scaled_perturbations(observed * used[:, None], self.error)
            increment, analysed = local_update(perturbations, self.tapers, scaled, innovation / self.error)
            analysed, record["inflation"] = self._rescaled(analysed, perturbations, used, start)
            control_and_members = jnp.concatenate([0 * analysed[:1], analysed])
            record["spread"] = observed.std(axis=1, ddof=1)
        if self.hybrid:
            weight = used / self.error
            weighted_operator = self.operator * weight[:, None, None, None]
            minimum = self.hybrid(perturbations, weighted_operator, innovation * weight)
            increment, record["converged"], record["iterations"] = minimum

        states = background + increment + control_and_members
        return start._replace(states=states), record | {
            "truth": start.truth,
            "forecasts": forecasts,
            "states": states,
            "background": background,
            "used": used,
            "innovation": innovation,
            "residual": innovation - self._at_reports(increment),
            "forecast_departure": values - self._at_reports(forecasts[0]),
        }

    def _rescaled(self, analysed: Tensor, forecast: Tensor, used: Tensor, start: _Start) -> tuple[Tensor, Tensor]:
        """Apply the rescaling steps to the analysis perturbations. Return the result, and the inflation in it."""
        prior = Prior(
            self.space,
            forecast,
            context=CycleContext(drawn_rotation=start.rotation),
            observed_fields=used @ jnp.any(self.operator != 0, axis=(2, 3)),
            inflation=jnp.where(used.any(), self.inflation, 1),
        )
        steps = [step or _DrawnAdditive(start.added) for step in self.steps]
        analysed = rescaled(steps, analysed, prior)
        return analysed, prior.reported.get("inflation", 1.0)


def _is_sound(record: dict[str, Tensor]) -> Tensor:
    """Return whether nothing has blown up in a cycle."""
    return is_sound(record["truth"]) & is_sound(record["forecasts"]) & is_sound(record["states"])


@jax.jit
def run_cycles(
    twin: CompiledTwin, states: Tensor, count: Tensor, truths: Tensor, *drawn: Tensor | None
) -> tuple[Tensor, dict[str, Tensor]]:
    """Run a cycle for each of the `truths`. Return the last sound states, and the stacked records.

    `drawn` holds the reports' noise, the rotations and the additive draws of those cycles. A record is marked `sound`
    if it is among the first `count`, and nothing has blown up so far. Later cycles use no report, and so cost little.

    XLA may round the states that it records otherwise than those that it carries to the next cycle. So a run must go
    on from the states that are returned here, and not from a record's.
    """

    def run_cycle(carried: tuple[Tensor, ...], inputs: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], dict]:
        states, sound = carried
        number, *given = inputs
        sound &= number < count
        threshold = jnp.where(sound, twin.threshold, _REJECT_ALL)
        following, record = cycle(replace(twin, threshold=threshold), (states, *given))
        sound &= _is_sound(record)
        states = jnp.where(sound, _Start(*following).states, states)
        return (states, sound), record | {"sound": sound}

    inputs = (jnp.arange(len(truths)), truths, *drawn)
    (states, _), records = jax.lax.scan(run_cycle, (states, jnp.array(True)), inputs)
    return states, records


def _record_of(twin: CompiledTwin, forecasts: Tensor, *given: Tensor | None) -> dict[str, Tensor]:
    """Observe and analyse the forecasts of one cycle, and return its record."""
    state = (forecasts, *given)
    _, record = twin.analyse(state, forecasts, twin.observe(state, forecasts))
    return record | {"sound": _is_sound(record)}


@jax.jit
def _flat_record(twin: CompiledTwin, forecasts: Tensor, *given: Tensor | None) -> Tensor:
    """Return the record of one cycle as one vector, in the order of its names."""
    record = _record_of(twin, forecasts, *given)
    return jnp.concatenate([jnp.ravel(jnp.astype(record[name], float)) for name in sorted(record)])


_shapes_of_record = jax.jit(_record_of).eval_shape


class Analyser:
    """An Analyser observes and analyses forecasts that were made outside JAX, one cycle in each call.

    Each array that leaves JAX costs about as much as a small analysis, so a record leaves as one vector.
    """

    def __init__(self, twin: CompiledTwin) -> None:
        self._twin = jax.device_put(twin)
        self._places: dict[str, tuple[slice, jax.ShapeDtypeStruct]] = {}

    def __call__(self, forecasts: Array, *given: Array | None) -> Array:
        """Return a cycle's record as a vector. `given` holds its truth and random numbers, as in `run_cycles`."""
        if not self._places:
            start = 0
            for name, array in sorted(_shapes_of_record(self._twin, forecasts, *given).items()):
                self._places[name] = slice(start, start + array.size), array
                start += array.size
        return np.asarray(_flat_record(self._twin, forecasts, *given))

    def entry(self, vectors: Array, name: str) -> Array:
        """Return one entry of the record in a vector, or of each of several."""
        place, array = self._places[name]
        return vectors[..., place].reshape(vectors.shape[:-1] + array.shape).astype(array.dtype)

    def records(self, vectors: Array) -> dict[str, Array]:
        """Return the stacked records in some vectors (cycles, n)."""
        return {name: self.entry(vectors, name) for name in self._places}
