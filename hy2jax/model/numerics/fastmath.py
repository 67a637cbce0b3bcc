"""Elementary functions that are quick on every backend.

XLA's float64 sine, cosine, arctangent and erf call a scalar library on the CPU, which stops a whole loop from
vectorising. There they are replaced by polynomials, good to 1e-13 (erf: 1e-8). Other backends keep their own.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hy2jax.model.numerics.fusion import fusion_barrier

Value = Any  # a number or an array, of NumPy or of JAX, traced or not


def horner(coefficients: Any, x: Value) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    total = coefficients[-1]
    for index in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[index]
    return total


def _powers(series: Any) -> list[float]:
    """Python's floats, which take the precision of whatever they meet."""
    return series.convert(kind=np.polynomial.Polynomial).coef.tolist()


def even_series(function: Callable[[np.ndarray], np.ndarray], reach: float, terms: int) -> list[float]:
    """An even function on [-reach, reach] as a near-minimax polynomial in x squared."""
    fit = np.polynomial.Chebyshev.interpolate(lambda square: function(np.sqrt(square)), terms - 1, [0, reach**2])
    return _powers(fit)


def _normal_logit_series() -> list[float]:
    """logit(normal_cdf(z)) / z as a polynomial in z squared, weighted for an even error in the function itself."""
    z = np.linspace(0.01, _NORMAL_REACH, 200)
    tail = np.array([math.erfc(value / 2**0.5) / 2 for value in z])
    fit = np.polynomial.Chebyshev.fit(z**2, np.log((1 - tail) / tail) / z, 9, w=z * tail + 1e-7)
    return _powers(fit)


_NORMAL_REACH = 6.5
_NORMAL_LOGIT = _normal_logit_series()
_SINE = even_series(lambda x: np.sin(x) / x, np.pi, 10)
_COSINE = even_series(np.cos, np.pi, 10)
_ARCTANGENT = {size: even_series(lambda x: np.arctan(x) / x, 1.0, terms) for size, terms in ((4, 10), (8, 18))}


def _native_sincos(angle: Array) -> tuple[Array, Array]:
    return jnp.sin(angle), jnp.cos(angle)


def _polynomial_sincos(angle: Array) -> tuple[Array, Array]:
    reduced = angle - 2 * np.pi * jnp.floor(angle * (0.5 / np.pi) + 0.5)
    square = reduced * reduced
    return reduced * horner(_SINE, square), horner(_COSINE, square)


def _polynomial_arctan2(y: Array, x: Array) -> Array:
    """From the diagonal of the quadrant. A longer series costs less than the choice of an octant would."""
    ratio = fusion_barrier((abs(y) - abs(x)) / (abs(y) + abs(x) + jnp.finfo(x.dtype).tiny))
    angle = jnp.where(y == 0, 0, np.pi / 4 + ratio * horner(_ARCTANGENT[ratio.dtype.itemsize], ratio * ratio))
    angle = jnp.where(x < 0, np.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


def _logistic_normal_cdf(z: Array) -> Array:
    z = jnp.clip(z, -_NORMAL_REACH, _NORMAL_REACH)
    return 1 / (1 + jnp.exp(-z * horner(_NORMAL_LOGIT, z * z)))


@jax.custom_jvp
def _sincos(angle: Array) -> tuple[Array, Array]:
    return lax.platform_dependent(angle, cpu=_polynomial_sincos, default=_native_sincos)


@_sincos.defjvp
def _sincos_jvp(primals: Any, tangents: Any) -> Any:
    sine, cosine = fusion_barrier(_sincos(*primals))
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


@jax.custom_jvp
def _arctan2(y: Array, x: Array) -> Array:
    return lax.platform_dependent(y, x, cpu=_polynomial_arctan2, default=jnp.arctan2)


@_arctan2.defjvp
def _arctan2_jvp(primals: Any, tangents: Any) -> Any:
    (y, x), (dy, dx) = primals, tangents
    square = x * x + y * y
    inverse = 1 / jnp.where(square > 1e-30, square, 1)
    return _arctan2(y, x), (x * inverse) * dy - (y * inverse) * dx


@jax.custom_jvp
def normal_cdf(z: Value) -> Array:
    """The standard normal distribution function."""
    return lax.platform_dependent(z, cpu=_logistic_normal_cdf, default=lambda z: 0.5 + 0.5 * lax.erf(z * 0.5**0.5))


normal_cdf.defjvps(lambda tangent, _, z: jnp.exp(z * z * -0.5) * (2 * np.pi) ** -0.5 * tangent)


def sincos(angle: Value) -> tuple[Array, Array]:
    """Sine and cosine."""
    # Zero is added since a custom derivative cannot take a NumPy array that `vmap` was handed.
    return fusion_barrier(_sincos(fusion_barrier(angle + 0)))


def arctan2(y: Value, x: Value) -> Array:
    """The angle of (x, y). At the origin, where it has none, the value and the derivative are zero."""
    return _arctan2(fusion_barrier(y), fusion_barrier(x))


def inverse_sqrt(square: Value) -> Array:
    """One over the square root of a positive number. Written as such, XLA would not vectorise it on the CPU."""
    return jnp.sqrt(square) / square


def safe_sqrt(square: Value) -> Array:
    """A square root whose derivative is finite at zero."""
    return jnp.sqrt(jnp.maximum(square, 1e-30))
