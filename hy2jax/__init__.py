"""hy2jax: a differentiable Level-1 processor for the HY-2 scatterometers.

The names in `__init__.pyi`, and those in `hy2jax.model.__all__`, are the public interface. They are imported on first
use, so that importing the package loads no JAX and changes none of its settings.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
