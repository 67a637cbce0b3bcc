"""The paper's Fig. 5 (the inner beam over Hainan) and Fig. 6 (one orbit), and its numbers beside ours. Simulated."""

import jax
import numpy as np
from setting import options, orbit_file, table

import hy2jax
from hy2jax.model import locate
from hy2jax.model.antenna import HALF_POWER
from hy2jax.model.footprint import echo_of, footprint_of


def ground_km(lat1, lon1, lat2, lon2):
    lat1, lon1, lat2, lon2 = (np.radians(np.asarray(angle, float)) for angle in (lat1, lon1, lat2, lon2))
    return 12742 * np.arcsin(
        np.sqrt(np.sin((lat2 - lat1) / 2) ** 2 + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2)
    )


def bandwidths_khz(ready):
    """Between the near and the far end of the two-way 3 dB footprint."""

    def span(pulse):
        cell = locate(ready.instrument, ready.corrections, ready.track, pulse)
        frequency = echo_of(ready.instrument.radar, cell, pulse, footprint_of(cell)).frequency
        return (frequency.in_elevation(-HALF_POWER) - frequency.in_elevation(HALF_POWER)) / 1e3

    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(span))(ready.pulses()))


if __name__ == "__main__":
    given = options(__doc__)
    hainan = hy2jax.process(hy2jax.simulate(over=(19.2, 109.7), duration_s=330))
    hy2jax.plot(hainan.isel(pulse=hainan.beam == 0), given.output / "figure5.png", region=(107.5, 112, 17.3, 21.8))
    product = hy2jax.process(orbit_file(given.output))
    hy2jax.plot(product, given.output / "figure6.png")
    span = bandwidths_khz(hy2jax.prepare(orbit_file(given.output)))
    rows = []
    for index, (name, swath) in enumerate((("inner", "at least 1400"), ("outer", "at least 1700"))):
        own = product.isel(pulse=product.beam == index)
        width = 2 * ground_km(own.latitude, own.longitude, own.subsatellite_latitude, own.subsatellite_longitude)
        spacing = ground_km(own.latitude[1:], own.longitude[1:], own.latitude[:-1], own.longitude[:-1])
        for title, theirs, ours in (
            ("swath (km)", swath, width),
            ("spacing along the scan (km)", "about 17", spacing),
            ("footprint's bandwidth (kHz)", "630", span[index::2]),
        ):
            rows.append([f"{name} {title}", theirs, f"{ours.min():.4g} to {ours.max():.4g}"])
    table(["", "paper", "hy2jax, over an orbit"], rows)
    print(f"\nWrote figure5.png and figure6.png to {given.output}")
