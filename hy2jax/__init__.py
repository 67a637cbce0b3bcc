"""hy2jax: a differentiable Level-1 processor for the HY-2 scatterometers.

The names in `__all__`, and those in `hy2jax.model.__all__`, are the public interface. They are imported on first use,
so that importing the package loads no JAX and changes none of its settings.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "errors": ["Hy2jaxError", "Hy2jaxWarning", "InputError"],
    "flags": ["Flag"],
    "model.parameters": ["Corrections", "Instrument"],
    "io.corrections": ["load_corrections"],
    "io.instrument": ["load_instrument"],
    "io.level1a": ["open_level1a"],
    "inputs": ["prepare"],
    "processor": ["process", "process_file"],
    "simulator.scene": ["Scene", "simple_gmf"],
    "simulator.telemetry": ["simulate"],
    "fit.jobs": ["fit_gain", "fit_pointing"],
    "fit.result": ["Fit"],
    "crossings": ["coast_check"],
    "distance": ["location_difference"],
    "landmap": ["land_map_for"],
    "jacobians": ["sensitivity"],
    "sweeps": ["sweep"],
    "bulk": ["process_files"],
    "io.batch": ["Batch"],
    "importer.batch": ["import_files"],
    "importer.convert": ["import_granule"],
    "importer.conventions": ["check_conventions"],
    "inspection": ["info"],
    "plots.figures": ["plot"],
    "demonstration": ["demo"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'hy2jax' has no attribute '{name}'")
    return getattr(import_module(f"hy2jax.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
