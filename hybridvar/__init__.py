"""Hybrid ensemble-variational data assimilation. `__all__` is the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hybridvar.errors import DivergenceError, HybridvarWarning, InputError

if TYPE_CHECKING:
    from hybridvar.filters.etkf import etkf_transform
    from hybridvar.geometry import Space, Variable, Wind, latitude_longitude, plane, ring
    from hybridvar.models import Model
    from hybridvar.workflows.analyse import analyse
    from hybridvar.workflows.calibrate import calibrate
    from hybridvar.workflows.check import check
    from hybridvar.workflows.compare import compare
    from hybridvar.workflows.departures import read_departures
    from hybridvar.workflows.diagnose import diagnose
    from hybridvar.workflows.examples import example
    from hybridvar.workflows.inspect import inspect
    from hybridvar.workflows.run import run
    from hybridvar.workflows.single_obs import single_obs
    from hybridvar.workflows.tune import tune

__all__ = [
    "DivergenceError",
    "HybridvarWarning",
    "InputError",
    "Model",
    "Space",
    "Variable",
    "Wind",
    "analyse",
    "calibrate",
    "check",
    "compare",
    "diagnose",
    "etkf_transform",
    "example",
    "inspect",
    "latitude_longitude",
    "plane",
    "read_departures",
    "ring",
    "run",
    "single_obs",
    "tune",
]

# Loaded on first use, because JAX and xarray take seconds to import.
_HOMES = {
    **dict.fromkeys(["Space", "Variable", "Wind", "latitude_longitude", "plane", "ring"], "geometry"),
    "Model": "models",
    "calibrate": "workflows.calibrate",
    "diagnose": "workflows.diagnose",
    "compare": "workflows.compare",
    "run": "workflows.run",
    "analyse": "workflows.analyse",
    "check": "workflows.check",
    "etkf_transform": "filters.etkf",
    "example": "workflows.examples",
    "single_obs": "workflows.single_obs",
    "inspect": "workflows.inspect",
    "read_departures": "workflows.departures",
    "tune": "workflows.tune",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
