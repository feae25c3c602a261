"""Writes the coastlines of the reports: python docs/coastlines.py ne_50m_coastline.shp. It needs pyshp.

The file is Natural Earth's 1:50 million coastline, which is in the public domain.
"""

import sys
from pathlib import Path

import numpy as np
import shapefile

if __name__ == "__main__":
    shapes = shapefile.Reader(sys.argv[1]).shapes()
    lines = [line for shape in shapes for line in np.split(np.array(shape.points), shape.parts[1:])]
    steps = np.diff(np.round(100 * np.concatenate(lines)).astype(np.int32), axis=0, prepend=0)
    target = Path(__file__).parents[1] / "hybridvar/report/coastlines.npz"
    np.savez_compressed(target, steps=steps.T, ends=np.cumsum([len(line) for line in lines]))
