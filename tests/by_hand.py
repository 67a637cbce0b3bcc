"""A 700 km scatterometer over the equator, worked out on a sphere with no code of hy2jax's."""

from types import SimpleNamespace

import numpy as np
from scipy.stats import norm

EARTH, ALTITUDE, LIGHT, BOLTZMANN = 6_378_137.0, 700e3, 299_792_458.0, 1.380649e-23
LOOK_DEG, WIDTH_DEG, GAIN_DB, SPIN_DEG_PER_S = 42.0, 1.6, 39.0, 110.0
RADAR = {
    "frequency_hz": 13.4e9,
    "pulse_width_s": 0.0012,
    "prf_hz": 200.0,
    "chirp_rate_hz_per_s": 3e9,
    "slice_count": 8,
    "slice_width_hz": 200e3,
    "slices_summed": 4,
    "waveguide_loss_db": 1.5,
    "loop_loss_db": 125.0,
    "zenith_attenuation_db": 0.1,
    "transmit_power_w": 100.0,
    "noise_temperature_k": 750.0,
}


def worked(sigma0, altitude=ALTITUDE, look_deg=LOOK_DEG):
    """For an echo that is centred in the slices. The Doppler shift's spread across the footprint is left out."""
    look, width = np.radians(look_deg), np.radians(WIDTH_DEG)
    incidence = np.arcsin((1 + altitude / EARTH) * np.sin(look))
    slant_range = EARTH * np.sin(incidence - look) / np.sin(look)
    deviation = width / np.sqrt(16 * np.log(2))  # of the two-way pattern
    swing = np.radians(SPIN_DEG_PER_S) * np.sin(look) * slant_range / LIGHT
    solid_angle = 2 * np.pi * deviation**2 * np.exp(-((swing / deviation) ** 2) / 2)
    integral = 10 ** (GAIN_DB / 5) * solid_angle / (slant_range**2 * np.cos(incidence))
    losses = 10 ** ((RADAR["waveguide_loss_db"] + RADAR["zenith_attenuation_db"] / np.cos(incidence)) / 5)
    echo = (
        RADAR["transmit_power_w"] * sigma0 * (LIGHT / RADAR["frequency_hz"]) ** 2 * integral / (4 * np.pi) ** 3 / losses
    )
    spread = 2 * RADAR["chirp_rate_hz_per_s"] / LIGHT * slant_range * np.tan(incidence) * deviation
    shares = np.diff(norm.cdf(np.arange(-2, 3) * RADAR["slice_width_hz"] / spread))
    snr = echo * shares.sum() / (4 * BOLTZMANN * RADAR["noise_temperature_k"] * RADAR["slice_width_hz"])
    looks = RADAR["slice_width_hz"] * RADAR["pulse_width_s"]
    kp = np.sqrt((np.sum(shares**2) / shares.sum() ** 2 + (2 / snr + 1 / snr**2) / 4) / looks)
    return SimpleNamespace(
        swath=2 * EARTH * (incidence - look), incidence=incidence, slant_range=slant_range, echo=echo, snr=snr, kp=kp
    )


def instrument_file(folder):
    radar = "".join(f"{key} = {value}\n" for key, value in RADAR.items())
    beam = f"look_deg = {LOOK_DEG}\ngain_db = {GAIN_DB}\nreference_range_m = {worked(1).slant_range}\n"
    widths = f"beamwidth_elevation_deg = {WIDTH_DEG}\nbeamwidth_azimuth_deg = {WIDTH_DEG}\n"
    (folder / "low.toml").write_text(f'[radar]\n{radar}[[beams]]\npolarization = "VV"\n{beam}{widths}')
    return folder / "low.toml"
