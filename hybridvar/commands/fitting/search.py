"""What `auto` may fit: where each parameter starts, how far it may go, and which parts the covariance can have."""

from typing import Any

import numpy as np

from hybridvar.arrays import Array, rms
from hybridvar.assimilation.scheme import Scheme
from hybridvar.commands.fitting.gathering import Gathered
from hybridvar.config import Config
from hybridvar.tuning.learning import KNOTS, TERMS, Reports, Search, Values

_OF_A_TYPE = 10  # reports, for an error of its own
# The least error, as a share of the RMS innovation. Dry gauges agree exactly, which says nothing of a wet one's error.
_LEAST, _LEAST_OF_RAIN = 0.05, 0.25
_FADED = 2.5  # lengths, over which a Gaussian localisation falls to under 5 %
_WIDTHS = {"sigma": 1.0, "profile": 1.0, "vertical": 1.0, "localization_vertical": 1.0, "factor": 0.5}  # else 1.5


def has_given_weights(config: Config) -> bool:
    given = {"static_weight", "ensemble_weight"} & set(config.hybrid.changed())
    return config.traits.covariance == "hybrid" and bool(given)


def _joined(blocks: list[Reports], key: str) -> Array:
    return np.concatenate([getattr(own, key) for own in blocks])


class _Plan:
    """Until it is `put`, a parameter is 1, fixed, and switched off."""

    def __init__(self, config: Config, scheme: Scheme, gathered: Gathered, blocks: list[Reports]) -> None:
        self.config, self.scheme, self.gathered, self.blocks = config, scheme, gathered, blocks
        count, self.grid = len(gathered.space.names), gathered.space.grid
        shapes = dict.fromkeys(("sigma", "length", "alike"), (count, TERMS))
        shapes |= {"profile": (count, KNOTS), "error": (count,), "factor": (len(gathered.types),)}  # type: ignore[dict-item]
        unset = (np.moveaxis(np.tile([1.0, 1, 1, 0], (*shapes.get(key, ()), 1)), -1, 0) for key in Values._fields)
        self.table = dict(zip(Values._fields, unset, strict=True))
        # H smooths what is shorter than a spacing, unless the reports are on the grid's points.
        spacing = self.grid.spacing[1] if self.grid.is_line else max(self.grid.spacing)
        self.finest = spacing * (1 if np.mean(gathered.between) > 0.5 else 0.25)

    def put(self, key: str, start: Any, limits: tuple[Any, Any] | None = None, at: Any = ...) -> None:
        lowest, highest = limits or (start, start)
        for row, value in enumerate((np.clip(start, lowest, highest), lowest, highest, 1)):
            self.table[key][row, at] = value

    def lengths(self, blocks: list[Reports], longest: float) -> Array:
        """From a little over the distance between reports, up to many times that."""
        gaps = np.concatenate([np.sqrt(np.where(own.square > 0, own.square, np.inf).min(axis=1)) for own in blocks])
        near = max(min(np.median(gaps), self.grid.extent / 4), self.finest)
        last = min(near * np.clip(self.grid.extent / near / 3, 3, 24), longest)
        return np.geomspace(min(1.5 * near, last / 2), last, TERMS)

    def static(self, number: int) -> None:
        """No term is much larger than the innovations, which the reports alone could hardly tell of a long one."""
        space, blocks = self.gathered.space, [own for own in self.blocks if own.variable == number]
        variable, errors = space.variables[number], _joined(blocks, "error")
        size = max(rms(_joined(blocks, "innovation")), 1e-3 * np.median(errors))
        self.put("sigma", size / 2, (size / 1e3, 1.25 * size), number)
        covers_grid = self.gathered.reach([number]) is None
        longest = 2 * self.grid.extent if covers_grid else max(self.gathered.breadth(number), self.finest)
        self.put("length", self.lengths(blocks, longest), (self.finest, longest), number)
        if relief := _joined(blocks, "height").std():
            self.put("alike", relief, (relief / 4, 30 * relief), number)
        if len(knots := self.gathered.knots(variable.name)) > 1:
            order = np.argsort(variable.pressure)
            own = np.sqrt(self.scheme.static_variance[space.fields(variable.name)])
            shape = np.interp(knots, np.log(variable.pressure)[order], own[order])
            shape /= np.median(_joined(blocks, "knots")[:, : len(knots)] @ shape)
            self.table["profile"][:, number, : len(knots)] = shape, shape / 30, shape * 30, np.ones(len(knots))
        keys = self.config.observations
        single = self.gathered.single_errors[number]
        if variable.name not in keys.errors and np.allclose(single, single[0], 1e-9, 0) and not keys.error_factors:
            ratio = size / np.median(errors)
            least = _LEAST_OF_RAIN if number in self.gathered.intermittent else _LEAST
            self.put("error", np.clip(1, 0.1 * ratio, ratio), (least * ratio, 2 * ratio), number)

    def types(self) -> None:
        """One that has a factor, or reports of a variable whose error is configured, stays as it is."""
        keys, names, kinds = self.config.observations, self.gathered.space.names, _joined(self.blocks, "kind")
        fixed = {kind for own in self.blocks if names[own.variable] in keys.errors for kind in own.kind}
        given = {"", *map(str.lower, keys.error_factors)}
        free = [at for name, at in self.gathered.types.items() if name.lower() not in given and at not in fixed]
        free = [at for at in free if np.sum(kinds == at) >= _OF_A_TYPE]
        for at in free if len(free) > 1 or not self.table["error"][3].any() else ():
            self.put("factor", 1, (0.2, 10), at)

    def weights(self) -> None:
        if has_given_weights(self.config):
            for part, weight in self.scheme.weights.items():
                self.put(f"{part}_weight", weight.mean())
            return
        if any(own.given.any() for own in self.blocks):
            self.put("static_weight", 1, (0.01, 100))
        if any(own.members.any() for own in self.blocks) and self.config.traits.covariance != "static":
            self.put("ensemble_weight", 1, (1e-3, 1e3))

    def localization(self) -> None:
        taper, has_levels = self.scheme.analysis_taper, any(np.ptp(own.level) for own in self.blocks)
        if self.config.localization == "auto":
            reach = self.gathered.reach(sorted({int(block.variable) for block in self.blocks}))
            longest = 2 * self.grid.extent if reach is None else max(reach / _FADED, self.finest)
            self.put("localization", 2 * self.lengths(self.blocks, longest)[1], (self.finest, longest))
            if relief := _joined(self.blocks, "height").std():
                self.put("localization_alike", 2 * relief, (relief / 4, 30 * relief))
            if has_levels:
                self.put("localization_vertical", 0.5, (0.05, 10))
            return
        self.put("localization", taper.horizontal.simple.length if taper else 1e30)
        for own in taper.alike if taper else ():
            if own.is_vertical or own.name == "'orography'":
                self.put("localization_vertical" if own.is_vertical else "localization_alike", own.correlation.length)
        if taper and taper.vertical:
            self.put("localization_vertical", taper.vertical.length)


def search_of(config: Config, scheme: Scheme, gathered: Gathered, blocks: list[Reports]) -> tuple[Search, Values]:
    """With the switches. `scheme` is that of the first guesses."""
    plan = _Plan(config, scheme, gathered, blocks)
    if config.static.auto:
        for number in {own.variable for own in blocks}:
            plan.static(number)
        if any(np.ptp(own.level) for own in blocks):
            plan.put("vertical", 0.3, (0.01, 10))
        plan.types()
    plan.weights()
    plan.localization()
    start, lowest, highest, on = (Values(**{key: own[row] for key, own in plan.table.items()}) for row in range(4))
    width = Values(**{key: np.full(own.shape[1:], _WIDTHS.get(key, 1.5)) for key, own in plan.table.items()})
    return Search(start, lowest, highest, width), on
