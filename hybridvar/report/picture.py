"""Turn a Matplotlib figure into a picture for a page, with no empty panel and no label cut off."""

import base64
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

_DPI = 100
_BORDER = 3  # pixels of white that are left around a picture, and around each of its tiles


@dataclass(frozen=True)
class Picture:
    """A Picture is a PNG in base 64, with the tiles into which a narrow screen cuts it, to show one under another."""

    png: str
    tiles: list[list[int]]  # left, top, width and height in pixels, of each entry of a legend and then each panel


def _has_data(panel: Any) -> bool:
    """Return whether anything is drawn in a panel, other than a line of reference such as that at zero."""
    lines = [line for line in panel.lines if line.get_transform() is panel.transData]
    has_curve = any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in lines)
    has_steps = any(np.isfinite(patch.get_path().vertices).all(axis=1).any() for patch in panel.patches)
    has_shapes = any(collection.get_array() is not None or collection.get_paths() for collection in panel.collections)
    return has_curve or has_steps or has_shapes or bool(panel.images)


def without_empty_panels(figure: Figure) -> bool:
    """Remove the panels in which nothing is drawn, move the others up, and return whether any is left."""
    axes = [panel for panel in figure.axes if panel.get_subplotspec() is not None]  # those in rows and columns
    places: list[Any] = [panel.get_subplotspec() for panel in axes]
    filled = [panel for panel in axes if _has_data(panel)]
    if len(filled) < len(axes):
        for panel in axes:
            if panel not in filled:
                panel.remove()
        for panel, place in zip(filled, places, strict=False):
            panel.set_subplotspec(place)
    return bool(figure.axes)


def _boxes(figure: Figure, renderer: Any) -> list[Bbox]:
    """Return the boxes, in pixels, of each entry of a drawn figure's legends, and of each panel with its labels."""
    boxes = []
    for legend in figure.legends:
        sample_width = (legend.handlelength + legend.handletextpad) * legend.prop.get_size() * _DPI / 72
        for text in legend.get_texts():
            box = text.get_window_extent(renderer)
            boxes.append(Bbox.from_extents(box.x0 - sample_width, box.y0, box.x1, box.y1))
    boxes += filter(None, (panel.get_tightbbox(renderer) for panel in figure.axes))
    return [box.padded(_BORDER) for box in boxes]


def encoded(figure: Figure) -> Picture:
    """Return the picture of all that a figure draws, without white margins, and with any label that overhangs it."""
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    boxes = _boxes(figure, canvas.get_renderer())
    whole = Bbox.union(boxes)
    left, bottom = np.floor(whole.min).astype(int)
    right, top = np.ceil(whole.max).astype(int)
    width, height = canvas.get_width_height()
    if min(left, bottom, width - right, height - top) >= -_BORDER - 1:
        image = Image.new("RGB", (right - left, top - bottom), "white")
        image.paste(Image.fromarray(np.asarray(canvas.buffer_rgba())), (-left, top - height))
    else:
        wider = io.BytesIO()
        figure.set_layout_engine("none")
        for legend in figure.legends:  # which would move with the picture's new edges, and out of its tiles
            legend.set_bbox_to_anchor((0, 0, 1, 1), figure.transFigure)
        inches = Bbox(np.array([[left, bottom], [right, top]]) / _DPI)
        figure.savefig(wider, format="png", dpi=_DPI, bbox_inches=inches)
        image = Image.open(wider).convert("RGB")
    png = io.BytesIO()
    image.save(png, format="png", compress_level=3)
    tiles = [[round(box.x0 - left), round(top - box.y1), round(box.width), round(box.height)] for box in boxes]
    return Picture(base64.b64encode(png.getvalue()).decode(), tiles)
