"""Fourier series in an angle: the form of the corrections that vary round the orbit or round the scan."""

import jax.numpy as jnp
import numpy as np

from hy2jax.model.numerics.fastmath import Value


def has_terms(*lists: Value) -> bool:
    """Whether any of these lists has an element. That is known when a function is traced."""
    return any(len(terms) if isinstance(terms, list | tuple) else np.size(terms) for terms in lists)


def series(cosines: Value, sines: Value, sine: Value, cosine: Value) -> Value:
    """`Σ cosines[k - 1] cos(k x) + sines[k - 1] sin(k x)`, from the sine and cosine of x."""
    cosines, sines = (jnp.atleast_1d(jnp.asarray(terms)) for terms in (cosines, sines))
    total: Value = 0.0
    sin_k, cos_k = sine, cosine
    for order in range(max(len(cosines), len(sines))):
        for terms, wave in ((cosines, cos_k), (sines, sin_k)):
            total = total + terms[order] * wave if order < len(terms) else total
        sin_k, cos_k = sin_k * cosine + cos_k * sine, cos_k * cosine - sin_k * sine
    return total
