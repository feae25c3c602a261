"""Lorenz-96 in NumPy, which hybridvar and DAPPER both cycle with."""

import numpy as np

TIME_STEP = 0.05


def tendency(x):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def step(x):
    """One step of Runge-Kutta, of any number of states along the leading axes."""
    k1 = tendency(x)
    k2 = tendency(x + TIME_STEP / 2 * k1)
    k3 = tendency(x + TIME_STEP / 2 * k2)
    k4 = tendency(x + TIME_STEP * k3)
    return x + TIME_STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
