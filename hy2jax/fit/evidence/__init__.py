"""The kinds of evidence: each module here that defines `KIND`, by the module's name."""

from importlib import import_module
from pkgutil import iter_modules

from hy2jax.fit.evidence.base import Kind

_MODULES = {item.name: import_module(f"{__name__}.{item.name}") for item in iter_modules(__path__)}
KINDS: dict[str, Kind] = {name: module.KIND for name, module in _MODULES.items() if hasattr(module, "KIND")}
