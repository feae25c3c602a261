"""Hybrid ensemble-variational data assimilation. `__all__` is the whole public interface."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from hybridvar.errors import DivergenceError, DoubtfulResult, HybridvarWarning, InputError

if TYPE_CHECKING:
    from hybridvar.blocks.covariances import ensemble_covariance, square_root, static_covariance
    from hybridvar.blocks.datasets import from_dataset, to_dataset
    from hybridvar.blocks.filters import enkf, etkf, getkf, letkf
    from hybridvar.blocks.grids import mesh
    from hybridvar.blocks.observing import locate, observe
    from hybridvar.blocks.rescaling import inflate, perturb, recentre, relax, rotate
    from hybridvar.blocks.solving import solve
    from hybridvar.commands.analyse import analyse
    from hybridvar.commands.calibrate import calibrate
    from hybridvar.commands.check import check
    from hybridvar.commands.compare import compare
    from hybridvar.commands.departures import read_departures
    from hybridvar.commands.diagnose import diagnose
    from hybridvar.commands.examples import example
    from hybridvar.commands.inspect import inspect
    from hybridvar.commands.run import run
    from hybridvar.commands.single_obs import single_obs
    from hybridvar.commands.tune import tune
    from hybridvar.factories.models import built_in_model
    from hybridvar.filters.transform import etkf_transform
    from hybridvar.geometry import Space, Variable, Wind, latitude_longitude, plane, ring
    from hybridvar.models import Model, Nest

__all__ = [
    "DivergenceError",
    "DoubtfulResult",
    "HybridvarWarning",
    "InputError",
    "Model",
    "Nest",
    "Space",
    "Variable",
    "Wind",
    "analyse",
    "built_in_model",
    "calibrate",
    "check",
    "compare",
    "diagnose",
    "enkf",
    "ensemble_covariance",
    "etkf",
    "etkf_transform",
    "example",
    "from_dataset",
    "getkf",
    "inflate",
    "inspect",
    "latitude_longitude",
    "letkf",
    "locate",
    "mesh",
    "observe",
    "perturb",
    "plane",
    "read_departures",
    "recentre",
    "relax",
    "ring",
    "rotate",
    "run",
    "single_obs",
    "solve",
    "square_root",
    "static_covariance",
    "to_dataset",
    "tune",
]

# Loaded on first use, because JAX and xarray take seconds to import.
_MODULES = {
    "geometry": "Space Variable Wind latitude_longitude plane ring",
    "models": "Model Nest",
    "filters.transform": "etkf_transform",
    "factories.models": "built_in_model",
    "blocks.solving": "solve",
    "blocks.filters": "enkf etkf getkf letkf",
    "blocks.rescaling": "inflate perturb recentre relax rotate",
    "blocks.covariances": "ensemble_covariance square_root static_covariance",
    "blocks.grids": "mesh",
    "blocks.datasets": "from_dataset to_dataset",
    "blocks.observing": "locate observe",
    "commands.analyse": "analyse",
    "commands.calibrate": "calibrate",
    "commands.check": "check",
    "commands.compare": "compare",
    "commands.diagnose": "diagnose",
    "commands.inspect": "inspect",
    "commands.run": "run",
    "commands.single_obs": "single_obs",
    "commands.tune": "tune",
    "commands.departures": "read_departures",
    "commands.examples": "example",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    was_collecting = gc.isenabled()
    gc.disable()  # since what imports make stays alive, and the search for garbage would take a seventh of their time
    try:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    finally:
        if was_collecting:
            gc.enable()


def __dir__() -> list[str]:
    return list(__all__)
