"""The kinds of evidence: each module here that defines `EVIDENCE`, by the module's name."""

from importlib import import_module
from pkgutil import iter_modules

from hy2jax.fit.evidence.base import Evidence

_MODULES = {item.name: import_module(f"{__name__}.{item.name}") for item in iter_modules(__path__)}
KINDS: dict[str, Evidence] = {name: own.EVIDENCE for name, own in _MODULES.items() if hasattr(own, "EVIDENCE")}
