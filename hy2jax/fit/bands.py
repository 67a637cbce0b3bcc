"""Radar bands. What the ground scatters in one says little of another, so a gain fit never mixes them in silence."""

from hy2jax.model.parameters import Instrument, frequency_of

KU_HZ = 13.4e9
_SAME_BAND = 1.25  # the most by which two frequencies of one band differ, as a factor


def is_same_band(one_hz: float | None, other_hz: float | None) -> bool:
    """Return whether both frequencies are known, and so near that the ground scatters them alike."""
    return bool(one_hz and other_hz and 1 / _SAME_BAND < one_hz / other_hz < _SAME_BAND)


def band_in_words(instrument: Instrument) -> str:
    """Return a clause such as "'ASCAT' works at 5.3 GHz"."""
    frequency = frequency_of(instrument)
    return f"'{instrument.name}' " + (
        f"works at {frequency / 1e9:.1f} GHz" if frequency else "states no 'frequency_hz'"
    )
