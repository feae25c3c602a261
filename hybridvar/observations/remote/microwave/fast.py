"""Compute all of an instrument's channels quickly, and their derivatives in one backward pass.

A few frequencies stand for each channel. They are chosen to match line by line on random columns, as in the optimal
spectral sampling of Moncet et al. (2008), and their absorption comes from a table. Both are made on first use.
"""

from copy import deepcopy
from dataclasses import dataclass
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from hybridvar.arrays import Array, Tensor, random_stream
from hybridvar.observations.remote.microwave.climate import random_scenes
from hybridvar.observations.remote.microwave.instruments import Channel
from hybridvar.observations.remote.microwave.line_by_line import spectrum
from hybridvar.observations.remote.microwave.table import AbsorptionTable
from hybridvar.observations.remote.microwave.transfer import AirProfile, View, brightness

_TOLERANCE = 0.018  # K, on every one of the random columns
_KEPT_SUBSETS = 100  # of frequencies: the best of one size, which are each tried with one more
_SCENES = 48
_LEVELS = 30


def _fewest_frequencies(channel: Channel, air: AirProfile, view: View) -> tuple[Array, Array]:
    """Return the fewest of a channel's frequencies whose weighted mean matches it in these scenes, with the weights.

    For each subset, the weights that sum to 1 and leave the least squared error are proportional to G⁻¹1, where G holds
    the products of the frequencies' errors.
    """
    frequency, weight = channel.quadrature()
    seen = spectrum(frequency, air, view)
    error = seen.T - seen @ weight
    products = error @ error.T + 1e-9 * np.eye(len(frequency))
    every = np.arange(len(frequency))
    subsets = np.zeros((1, 0), int)
    for count in range(1, len(frequency)):
        extended = {tuple(sorted([*subset, new])) for subset in subsets for new in np.setdiff1d(every, subset)}
        subsets = np.array(sorted(extended))
        weights = np.linalg.solve(products[subsets[:, :, None], subsets[:, None, :]], np.ones(count))
        weights /= weights.sum(axis=1, keepdims=True)
        worst = np.abs(np.einsum("sf,sfc->sc", weights, error[subsets])).max(axis=1)
        worst[np.any(weights <= 0, axis=1)] = np.inf
        if worst.min() < _TOLERANCE:
            return frequency[subsets[worst.argmin()]], weights[worst.argmin()]
        subsets = subsets[np.argsort(worst, kind="stable")[:_KEPT_SUBSETS]]
    return frequency, weight


@dataclass(frozen=True, eq=False)
class FastModel:
    """A FastModel holds the frequencies that stand for some channels, and the table of their absorption."""

    frequency: Array  # GHz
    channel: Array  # the place of each frequency's channel
    weights: Array  # (frequencies, channels)
    table: AbsorptionTable

    def __call__(self, air: AirProfile, view: View) -> Tensor:
        """Return the brightness temperature in each channel above one column. The view has an emissivity for each."""
        return _in_channels(self, air, view)


@cache
def _fitted(channels: tuple[Channel, ...]) -> FastModel:
    """Choose the frequencies of these channels, and fit their table."""
    air, view = random_scenes(random_stream(0, "microwave"), _SCENES, _LEVELS)
    frequencies, weights = zip(*(_fewest_frequencies(channel, air, view) for channel in channels), strict=True)
    frequency = np.concatenate(frequencies)
    channel = np.repeat(np.arange(len(channels)), list(map(len, frequencies)))
    by_channel = np.concatenate(weights)[:, None] * np.eye(len(channels))[channel]
    return FastModel(frequency, channel, by_channel, AbsorptionTable.of(frequency))


def fast_model(channels: tuple[Channel, ...]) -> FastModel:
    """Return the fast form of these channels. It is a copy, as JAX ties an array to the precision of its first use."""
    return deepcopy(_fitted(channels))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_channels(model: FastModel, air: AirProfile, view: View) -> Tensor:
    """Return the brightness temperature in each channel."""
    view = view._replace(emissivity=view.emissivity[model.channel])
    log_pressure = jnp.log(air.pressure)
    seen = brightness(model.frequency, model.table(air), log_pressure[:, None], air.temperature[:, None], view)
    return seen @ model.weights


@partial(_in_channels.defjvp, symbolic_zeros=True)
def _with_tangent(
    model: FastModel, primals: tuple[AirProfile, View], tangents: tuple[AirProfile, View]
) -> tuple[Tensor, Tensor]:
    """Return `_in_channels` and its change.

    No frequency depends on another. So if each has a copy of the inputs to itself, one backward pass gives the
    derivatives of them all, where JAX would make a pass for every channel.
    """
    air, view = primals
    air_change, view_change = tangents
    absorption, absorption_slopes = model.table.with_slopes(air)
    log_pressure = jnp.broadcast_to(jnp.log(air.pressure)[:, None], absorption.shape)
    temperature = jnp.broadcast_to(air.temperature[:, None], absorption.shape)
    view = view._replace(emissivity=view.emissivity[model.channel])
    view = View(*(jnp.broadcast_to(part, model.frequency.shape) for part in view))
    seen, pullback = jax.vjp(partial(brightness, model.frequency), absorption, log_pressure, temperature, view)
    by_absorption, by_log_pressure, by_temperature, by_view = pullback(jnp.ones_like(seen))

    by_air = AirProfile(
        pressure=by_absorption * absorption_slopes.pressure + by_log_pressure / air.pressure[:, None],
        temperature=by_absorption * absorption_slopes.temperature + by_temperature,
        moisture=by_absorption * absorption_slopes.moisture,
    )
    change_seen = jnp.zeros(model.weights.shape[1])
    for change, slope in zip((*air_change, *view_change), (*by_air, *by_view), strict=True):
        if not isinstance(change, SymbolicZero):  # or else its slope is never computed
            by_channel = slope @ model.weights
            change_seen += change @ by_channel if slope.ndim > 1 else change * by_channel
    return seen @ model.weights, change_seen
