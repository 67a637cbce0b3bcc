"""The instrument, an immutable pytree in the units of its file; and a corrected beam, in SI units."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError, suggest
from hy2jax.model.corrections import Corrections
from hy2jax.model.numerics.fastmath import Value

SPEED_OF_LIGHT = 299_792_458.0
BOLTZMANN = 1.380649e-23
PER_DB = float(np.log(10)) / 10  # the natural logarithm of one decibel
MODELS = ("full", "paper")
ROTATION_ORDERS = ("123", "132", "213", "231", "312", "321")
NADIRS = ("geocentric", "geodetic")
CONE, FIXED = "cone", "fixed"


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


class Patterns(NamedTuple):
    """The measured patterns of all beams, on the grids of `antenna`. `antenna.tabulate` makes them."""

    gain: Value  # (beam, x, y): one way, over the beam's gain
    below: Value  # (beam, scan offset, heading, line): the two-way pattern's integral up to a straight line
    moments: Value  # (4, beam): the two-way pattern's mean in x and y, and its variance in x and y


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Radar:
    """The `[radar]` table of an instrument file."""

    frequency_hz: Value
    pulse_width_s: Value
    prf_hz: Value
    chirp_rate_hz_per_s: Value
    slice_width_hz: Value
    waveguide_loss_db: Value
    loop_loss_db: Value
    zenith_attenuation_db: Value
    gate_width_s: Value | None = None  # the pulse width, when None
    slice_count: int = _static(8)
    slices_summed: int = _static(3)
    transmit_power_w: Value = 120.0  # assumed, like the next; processing needs neither
    noise_temperature_k: Value = 900.0  # at the receiver's input, with the scene's emission

    @property
    def slice_noise_w(self) -> Value:
        """The noise's power in one slice."""
        return self.noise_temperature_k * (BOLTZMANN * self.slice_width_hz)

    @property
    def looks(self) -> Value:
        """The independent samples in one slice of one pulse: its bandwidth times the gate's width."""
        return self.slice_width_hz * (self.pulse_width_s if self.gate_width_s is None else self.gate_width_s)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Beams:
    """The `[[beams]]` tables of an instrument file, as one array per key."""

    look_deg: Value
    azimuth_deg: Value
    gain_db: Value
    beamwidth_elevation_deg: Value
    beamwidth_azimuth_deg: Value
    reference_range_m: Value
    patterns: Patterns | None = None  # None for the Gaussian
    names: tuple[str, ...] = _static(())
    polarizations: tuple[str, ...] = _static(())
    pattern_files: tuple[str, ...] = _static(())
    footprint_km: Value | None = None  # the 3 dB width of a round footprint, in place of the beamwidths, which are 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Instrument:
    """A scanning or fixed antenna. Its continuous values are the leaves, so `jax.grad` reaches them all."""

    beams: Beams
    radar: Radar | None = None  # None for a passive instrument, or where only the finished sigma0 is known
    name: str = _static("")
    nadir: str = _static("geocentric")
    rotation_order: str = _static("213")
    assumed: tuple[str, ...] = _static(())
    priors: tuple[tuple[str, tuple[float, ...]], ...] = _static(())  # the `[priors]` table: how well values are known
    scan: str = _static(CONE)  # or `FIXED`: the antennas do not turn, and each may see a whole fan of look angles
    frequency_hz: float | None = _static(None)  # of an instrument with no `radar`; see `frequency_of`

    @property
    def beam_count(self) -> int:
        return np.shape(self.beams.look_deg)[-1]

    def unnamed(self) -> "Instrument":
        """Without the texts, which the model never reads, so that like instruments share their compiled code.

        Its arrays are new views. JAX remembers an array that it has traced in 32-bit mode, and would round it again.
        """
        own = jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, self)
        return replace(
            own,
            name="",
            assumed=(),
            priors=(),
            beams=replace(own.beams, names=(), polarizations=(), pattern_files=()),
        )


class Beam(NamedTuple):
    """One beam as it truly is, in radians, metres and linear gain."""

    sin_look: Array
    cos_look: Array
    azimuth: Array
    gain: Array
    width_elevation: Array
    width_azimuth: Array
    reference_range: Array
    chirp_rate: Value = 0.0  # Hz/s


def true_beam(instrument: Instrument, corrections: Corrections, index: Value) -> Beam:
    """The corrected values of the beam with this index."""
    beams = instrument.beams
    look = jnp.radians(true_value(beams.look_deg, corrections.look_deg))
    every = (
        jnp.sin(look),
        jnp.cos(look),
        jnp.radians(true_value(beams.azimuth_deg, corrections.azimuth_deg)),
        from_decibels(true_value(beams.gain_db, corrections.gain_db)),
        jnp.radians(true_value(beams.beamwidth_elevation_deg, corrections.beamwidth_elevation_deg)),
        jnp.radians(true_value(beams.beamwidth_azimuth_deg, corrections.beamwidth_azimuth_deg)),
        true_value(beams.reference_range_m, corrections.reference_range_m),
    )
    radar = instrument.radar
    chirp_rate = true_value(0.0 if radar is None else radar.chirp_rate_hz_per_s, corrections.chirp_rate_hz_per_s)
    return Beam._make([*(of_beam(values, index) for values in every), chirp_rate])


def true_value(nominal: Value, correction: Value) -> Array:
    """The one rule of corrections."""
    return jnp.asarray(nominal) + jnp.asarray(correction)


def of_beam(values: Array, index: Value) -> Array:
    """`values[index]`. A few selects vectorise, and their gradient needs no scatter."""
    if len(values) > 8:
        return values[index]
    chosen = values[0]
    for other in range(1, len(values)):
        chosen = jnp.where(index == other, values[other], chosen)
    return chosen


def is_full(model: str) -> bool:
    """Whether `model` is "full" and not "paper". Every function that takes a model asks here, so none takes another."""
    if model not in MODELS:
        raise InputError("model", f"there is no '{model}'; {suggest(str(model), MODELS)}")
    return model == "full"


def from_decibels(decibels: Value) -> Array:
    return jnp.exp(decibels * PER_DB)


def frequency_of(instrument: Instrument) -> float | None:
    """The frequency in Hz, from the `[radar]` table or from the instrument's own key; None if neither gives it."""
    return instrument.frequency_hz if instrument.radar is None else float(instrument.radar.frequency_hz)


def radar_of(instrument: Instrument) -> Radar:
    if instrument.radar is None:
        raise ValueError("the instrument is passive: it has no [radar] table, and so no radiometry")
    return instrument.radar
