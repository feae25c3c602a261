"""Apply H for the reports of one derived quantity, which interpolates to its inputs and then calls its function."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybridvar.arrays import Array
from hybridvar.geometry import Space
from hybridvar.observations.batch import CHANNEL, distinct_rows
from hybridvar.observations.derived import Derived, Site
from hybridvar.observations.operator import Operator, Piece
from hybridvar.observations.stencils import Block, ByElement, Interpolation, from_members, picked
from hybridvar.quantities.box_cox import NO_TRANSFORMS, Transforms

_SHORTEST_CHORD = 1e-4  # in the units of the observed quantity
_FEW_CHANNELS = 32  # up to which a footprint is differentiated in all of them at once, and not row by row
_BATCH = 1 << 20  # inputs that the function is given at a time


@dataclass(frozen=True, kw_only=True)
class Part:
    """A Part holds H for the observations of one derived quantity. Those of one footprint share their inputs."""

    derived: Derived
    rows: Array  # where these are among all the observations
    footprint: Array  # of each row
    interpolation: Interpolation  # to the inputs of each footprint
    levels: Array  # (footprints, levels): their pressures, if the function takes columns
    site_without_levels: Site  # of each row
    # If a chord stands in for the function: its offset in each row, and then its slope on the `straight` operator or,
    # for a `secant`, on each input as it is analysed.
    chord: Array | None = None
    transforms: Transforms = NO_TRANSFORMS  # of the inputs, which the function is given in their original units

    @property
    def site(self) -> Site:
        """Return the Site of each row."""
        return self.site_without_levels._replace(levels=self.levels[self.footprint])

    @cached_property
    def calls(self) -> tuple[Array, Site, Array]:
        """Return the footprint and the Site of each call of a function with channels, and the call of each row.

        Rows share a call if they differ in nothing that the function is given.
        """
        site = self.site_without_levels
        arguments = [site.metadata[name] for name in self.derived.metadata if name in site.metadata]
        if not self.derived.nominal_pressure:  # which differs by channel, and which the function does not take
            arguments.append(site.pressure)
        called, call = distinct_rows(self.footprint, site.surface, site.ground, site.elevation, *arguments)
        footprint = self.footprint[called]
        return footprint, site.rows(called)._replace(levels=self.levels[footprint]), call

    @property
    def elements(self) -> Array:
        """Return the place of each row in the vector of a function with channels."""
        return self.derived.element_of(self.site_without_levels.metadata[CHANNEL])

    def kept(self, rows: Array, chosen: Array) -> "Part":
        """Return the Part for the `chosen` ones of its observations, whose new row numbers are `rows[chosen]`."""
        footprints, footprint = np.unique(self.footprint[chosen], return_inverse=True)
        keeps_all = len(footprints) == len(self.interpolation)
        return Part(
            derived=self.derived,
            rows=rows[chosen],
            footprint=footprint,
            interpolation=self.interpolation if keeps_all else self.interpolation[footprints],
            levels=self.levels if keeps_all else self.levels[footprints],
            site_without_levels=self.site_without_levels.rows(chosen),
            chord=None if self.chord is None else self.chord[chosen],
            transforms=self.transforms,
        )

    def batches(self, states: int = 1) -> Iterator["Part"]:
        """Yield the Part a few footprints at a time, so that the function needs little memory for so many states."""
        step = max(_BATCH // (self.interpolation.inputs * max(states, 1)), 1)
        if len(self.rows) <= step:
            yield self
            return
        by_footprint = np.argsort(self.footprint, kind="stable")
        for first in range(0, len(self.rows), step):
            yield self.kept(self.rows, by_footprint[first : first + step])

    def renumbered(self, number: ByElement) -> "Part":
        """Return the Part for a state whose elements are in other places, as `Operator.renumbered` does."""
        return replace(self, interpolation=Block(self.interpolation).renumbered(number).interpolation)

    def sampled(self, flat_states: Array, space: Space | None = None) -> Array:
        """Interpolate flat states (…, elements) to the inputs of each footprint, (…, footprints, inputs).

        With a `space`, the states are perturbations on its ensemble's grid.
        """
        interpolation = from_members(self.interpolation, space) if space else self.interpolation
        return interpolation(picked(flat_states, interpolation.elements))

    def inputs(self, state: Array) -> Array:
        """Interpolate one state to the inputs of each row, (rows, inputs), in their original units."""
        return self.transforms.inverse(self.sampled(state.ravel()))[self.footprint]

    def sum_of_inputs(self) -> Operator:
        """Return the linear operator that adds up the inputs of each row, and so tells what each row reads."""
        ones = np.broadcast_to(1.0, (len(self.interpolation), 1, self.interpolation.inputs))
        piece = Piece(np.arange(len(self.rows)), Block(self.interpolation, ones), self.footprint)
        return Operator.of_pieces(len(self.rows), [piece])

    def __call__(self, sampled: Array) -> Array:
        """Return the quantity (…, rows) from the inputs of the footprints, along the chords if there are any."""
        if self.chord is not None and self.derived.secant:
            return self.chord[:, 0] + np.sum(self.chord[:, 1:] * sampled[..., self.footprint, :], axis=-1)
        sampled = self.transforms.inverse(sampled)
        if self.chord is not None and self.derived.straight is not None:
            straight, _ = self.derived.straight
            offset, slope = self.chord.T
            return offset + slope * straight(sampled[..., self.footprint, :], self.site)
        if not self.derived.channels:
            return self.derived(sampled[..., self.footprint, :], self.site)
        footprint, site, call = self.calls
        vectors = self.derived.in_all_channels(sampled[..., footprint, :], site)
        return vectors[..., call, self.elements]

    def _jacobian(self, state: Array) -> Array:
        """Return the derivative (rows, inputs) of each value by its inputs, along the chords if there are any."""
        inputs = self.inputs(state)
        if self.chord is None or self.derived.straight is None:
            return self.derived.jacobian(inputs, self.site)
        straight, _ = self.derived.straight
        _, slope = self.chord.T
        return slope[:, None] * straight.jacobian(inputs, self.site)

    def _with_jacobian(self, state: Array) -> tuple[Array | None, Array]:
        """Return the values, if they come with the derivative for nothing, and that derivative (rows, inputs)."""
        if not 0 < len(self.derived.channels) <= _FEW_CHANNELS:
            return None, self._jacobian(state)
        footprint, site, call = self.calls
        vectors, jacobians = self.derived.with_jacobians(self.transforms.inverse(self.sampled(state))[footprint], site)
        return vectors[call, self.elements], jacobians[call, self.elements]

    def tangent(self, state: Array, modelled: Array | None = None) -> Piece:
        """Return the derivative of these rows of H at a state. Their values there go into any vector `modelled`."""
        block, outputs = Block.blank(self.interpolation, self.footprint)
        flat_state = state.ravel()
        for batch in replace(self, rows=np.arange(len(self.rows))).batches():
            if batch.chord is not None and self.derived.secant:
                values = None
                slopes = batch.chord[:, 1:]
            else:
                values, slopes = batch._with_jacobian(flat_state)
                if self.transforms:
                    slopes = slopes * self.transforms.slope(batch.sampled(flat_state))[batch.footprint]
            block.slopes_by_output[outputs[batch.rows]] = slopes
            if modelled is not None:
                modelled[self.rows[batch.rows]] = batch(batch.sampled(flat_state)) if values is None else values
        return Piece(self.rows, block, outputs)

    def along_secants(self, state: Array, observed: Array) -> "Part":
        """Return a Part that is linear in its inputs as they are analysed, and exact at the state and at `observed`.

        If the quantity has no `secant`, this Part is returned as it is.
        """
        if self.derived.secant is None:
            return self
        sampled = self.sampled(state.ravel())
        start = sampled[self.footprint]
        end, rise = self.derived.secants(self.transforms.inverse(start), self.site, observed)
        run = self.transforms.forward(end.astype(float)) - start
        slopes = np.divide(rise, run, out=np.zeros(run.shape), where=run != 0)
        return replace(self, chord=np.column_stack([self(sampled) - np.sum(slopes * start, axis=1), slopes]))

    def along_chords(self, state: Array, observed: Array) -> "Part":
        """Return a Part that is linear in the quantity's `straight` form, and exact at the state and at `observed`.

        If the quantity has no such form, any secant is taken.
        """
        if self.derived.straight is None:
            return self.along_secants(state, observed)
        straight, straighten = self.derived.straight
        sampled = self.sampled(state.ravel())
        start = self(sampled)
        end = np.where(np.abs(observed - start) > _SHORTEST_CHORD, observed, start + _SHORTEST_CHORD)
        straight_start = straight(self.inputs(state), self.site)
        straight_change = straighten(end) - straight_start
        slope = (end - start) / np.where(straight_change == 0, np.inf, straight_change)
        offset = start - slope * straight_start
        return replace(self, chord=np.column_stack([offset, slope]))
