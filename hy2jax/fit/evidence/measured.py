"""What a radar's measured sigma0 holds, under the reading that the corrections name."""

import jax.numpy as jnp
from jax import Array

from hy2jax.fit.forward import State
from hy2jax.fit.nominal import NominalSlices
from hy2jax.model.corrections import is_whole
from hy2jax.model.footprint import slice_integrals
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import radar_of


def summed_band(state: State, nominal: NominalSlices, sigma0_slope: Value = 0.0) -> tuple[tuple[Array, Array], Array]:
    """Return the first slice behind the measurement and the one past the last, and the measured sigma0 over the true.

    Summed slices see the ground at the range that the producer believed, and hold another share of the true echo. For
    the whole footprint the band is all of the slices, and the factor is 1.
    """
    radar, whole = radar_of(state.instrument), is_whole(state.corrections.reading) | (nominal.leeway < 0)
    stop, index = nominal.first + radar.slices_summed, jnp.arange(radar.slice_count)
    true = slice_integrals(state.instrument, state.cell, state.pulse, sigma0_slope)
    factor = jnp.maximum(true @ ((nominal.first <= index) & (index < stop)) / nominal.integral, 0.01)
    band = jnp.where(whole, 0, nominal.first), jnp.where(whole, radar.slice_count, stop)
    return band, jnp.where(whole, 1, factor)
