"""Choose the bands of colour in which a field is drawn, on the page and in a figure alike."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.ticker import MaxNLocator

from hybridvar.arrays import Array
from hybridvar.errors import InputError
from hybridvar.geometry import Space
from hybridvar.quantities import PRECIPITATION
from hybridvar.quantities.remote import GRAUPEL, RAIN, SNOW
from hybridvar.quantities.table import TABLE

_MOST_BANDS = 22
_MOST_BANDS_OF_ONE_SIGN = 8
_FEWEST_RAIN_EDGES = 6
_MOST_RAIN_EDGES = 12
_ROUND_STEPS = [1, 2, 2.5, 5, 10]
_OUTLYING = 0.2  # % of the values, at either end, which may lie beyond a scale
_RAIN = LinearSegmentedColormap.from_list(
    "rain", ["#eef6c8", "#b5e2b0", "#5fc2be", "#2a92c0", "#2455a4", "#5b2a8c", "#a8208a", "#f0609e"]
)
_DRY = "#ffffff"
_UNCHANGED = "#f9f9f9"


@dataclass(frozen=True)
class Scale:
    """A Scale has a colour below its first edge, one between each two edges, and one above its last edge."""

    edges: Array
    colours: list[str]

    def position(self, values: Array) -> Array:
        """Return where values lie on the scale, from 0 to the number of colours. The whole part is the colour's index.

        It is linear within each band, and each outer band counts as wide as its neighbour.
        """
        edges = self.edges
        knots = np.r_[2 * edges[0] - edges[1], edges, 2 * edges[-1] - edges[-2]]
        return np.interp(values, knots, np.arange(len(knots)))

    @property
    def labels(self) -> list[str]:
        """Return the edges as text."""
        return [f"{edge:.6g}".replace("-", "−") for edge in self.edges]


def _finite(values: Array) -> Array:
    """Return the finite values in a flat array, or a single zero if there are none."""
    finite = values[np.isfinite(values)]
    return finite if finite.size else np.zeros(1)


def _coloured(edges: Array, colour_map: str, ends: float = 0.0) -> Scale:
    """Return a scale with evenly spaced colours of one of Matplotlib's maps, less this share at each of its `ends`."""
    colours = colormaps[colour_map](np.linspace(ends, 1 - ends, len(edges) + 1))
    return Scale(edges, [to_hex(colour) for colour in colours])


def _round_edges(low: float, high: float, bands: int) -> Array:
    """Return round and evenly spaced edges that reach from `low` to `high`, even if those are the same."""
    if high - low <= 1e-5 * abs(high):
        margin = 0.01 * abs(high) or 1.0
        low, high = low - margin, high + margin
    edges = np.asarray(MaxNLocator(bands, steps=_ROUND_STEPS).tick_values(float(low), float(high)))
    return np.where(np.abs(edges) < 1e-9 * np.ptp(edges), 0.0, edges)


def _amounts(least: float, largest: float) -> Array:
    """Return edges that run 1, 2, 5, 10 and so on, from about the `least` amount that counts to the `largest`."""
    decades = 10.0 ** (np.floor(np.log10(least)) + np.arange(12))
    edges = np.outer(decades, [1, 2, 5]).ravel()
    edges = edges[edges > 0.7 * least]
    count = max(int(np.count_nonzero(edges < largest)), _FEWEST_RAIN_EDGES)
    if count > _MOST_RAIN_EDGES:
        return edges[:count:2]
    return edges[:count]


def least_amount(space: Space, name: str) -> float | None:
    """Return the least that is measurable of rain or snow, fallen or falling, in a variable's units, or else None."""
    quantity = TABLE.get(space.identity(name).name or "")
    if quantity is None or not (quantity.is_fallen_water or quantity.name in (RAIN, SNOW, GRAUPEL)):
        return None
    least = quantity.log_offset or TABLE[PRECIPITATION].log_offset
    assert least is not None
    with suppress(InputError):
        return least * quantity.conversion(quantity.units, space.variable(name).units or quantity.units)[0]
    return None


def scale_of_values(values: Array, least: float | None = None, is_size: bool = False) -> Scale:
    """Return a scale for a field. That of a size, such as a spread or a speed, runs from light to dark.

    Rain has a `least` amount, under which it is white, and bands that widen, so that drizzle and a downpour both show.
    """
    values = _finite(values)
    if least is not None:
        edges = _amounts(least, values.max())
        return Scale(edges, [_DRY, *(to_hex(colour) for colour in _RAIN(np.linspace(0, 1, len(edges))))])
    low, high = np.percentile(values, [_OUTLYING, 100 - _OUTLYING])
    edges = _round_edges(low, high, _MOST_BANDS // 2 if is_size else _MOST_BANDS)
    inner = edges[1:-1] if len(edges) > 4 else edges
    return _coloured(inner, "YlGnBu") if is_size else _coloured(inner, "RdYlBu_r", ends=0.02)


def scale_of_changes(changes: Array, departures: Array, least: float | None = None) -> Scale:
    """Return a scale about zero that holds these changes of a field, and most of the reports' departures.

    For rain, which has a `least` amount, the bands widen, and wetter is green and drier brown.
    """
    sizes = np.abs(_finite(changes))
    moved = sizes[sizes >= 0.01 * sizes.max()]
    limit = max(np.percentile(moved, 100 - _OUTLYING), np.percentile(np.abs(_finite(departures)), 90)) or 1.0
    if least is None:
        edges = _round_edges(0, limit, _MOST_BANDS_OF_ONE_SIGN)
        positive = edges[edges > 0]
    else:
        positive = _amounts(least, limit)[-_MOST_BANDS_OF_ONE_SIGN:]
    scale = _coloured(np.r_[-positive[::-1], positive], "RdBu_r" if least is None else "BrBG", ends=0.04)
    scale.colours[len(positive)] = _UNCHANGED
    return scale
