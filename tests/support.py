"""Helpers for the tests. The geometry here comes from pymap3d and from formulas, never from hy2jax."""

import re
from pathlib import Path

import make_agency_file
import numpy as np
import pymap3d
import pytest
import xarray as xr

import hy2jax
from hy2jax.cli import main

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SSMI_SOURCE = "real/CSU_SSMI_FCDR_V01R00_F13_D19970302_S1727_E1909_R10014.nc"
HIDDEN = make_agency_file.HIDDEN
EPOCH = np.datetime64("2024-03-01T12:00", "ns")
OMEGA = np.array([0, 0, 7.292115e-5])
RADIUS = 7_350_000.0
RATE = np.sqrt(3.986004418e14 / RADIUS**3)


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not distributed with the project")
    return path


def at(seconds, epoch=EPOCH):
    return epoch + np.rint(np.asarray(seconds) * 1e9).astype("timedelta64[ns]")


def points(product):
    return np.stack(
        pymap3d.geodetic2ecef(product.latitude.values.astype(float), product.longitude.values.astype(float), 0), -1
    )


def distance(first, second):
    return np.linalg.norm(points(first) - points(second), axis=-1)


def decibels(ratio):
    return 10 * np.log10(np.asarray(ratio))


def bad(product, reference):
    """The pulses whose flag differs from a clean run's."""
    return np.flatnonzero(product.quality_flag.values != reference.quality_flag.values).tolist()


def polar_orbit(seconds, latitude_deg=0.0, longitude_deg=0.0):
    """Earth-fixed positions on a circular orbit that heads due north in space, and is over this place at time zero."""
    angle = np.radians(latitude_deg) + RATE * np.asarray(seconds)
    longitude = np.radians(longitude_deg) - OMEGA[2] * np.asarray(seconds)
    return RADIUS * np.stack([np.cos(angle) * np.cos(longitude), np.cos(angle) * np.sin(longitude), np.sin(angle)], -1)


def measured(seconds, azimuth, fixes=None, attitude=None, epoch=EPOCH, **place):
    """A measured granule on `polar_orbit`. `attitude` is a function of time that gives roll, pitch and yaw."""
    seconds, azimuth = np.broadcast_arrays(np.atleast_1d(np.asarray(seconds, float)), np.asarray(azimuth, float))
    fixes = np.arange(np.floor(seconds.min()) - 20, seconds.max() + 21) if fixes is None else np.asarray(fixes, float)
    granule = xr.Dataset(
        {
            "time": ("pulse", at(seconds, epoch)),
            "beam": ("pulse", np.zeros(len(seconds), "i1")),
            "antenna_azimuth": ("pulse", azimuth.copy()),
            "signal": ("pulse", np.ones(len(seconds))),
            "ephemeris_time": ("ephemeris", at(fixes, epoch)),
            "position": (("ephemeris", "xyz"), polar_orbit(fixes, **place)),
        }
    )
    if attitude:
        granule["attitude_time"] = ("attitude", at(fixes, epoch))
        for name, angle in zip(("roll", "pitch", "yaw"), attitude(fixes), strict=True):
            granule[f"platform_{name}"] = ("attitude", angle + 0 * fixes)
    return granule


def scanner(folder, look=35.0, nadir="geocentric", order="213"):
    """A passive instrument's file. Its beam makes the footprint of HY-2's, so that they share a land map."""
    path = folder / f"scanner_{look}_{nadir}_{order}.toml"
    path.write_text(
        f'nadir = "{nadir}"\nrotation_order = "{order}"\n[[beams]]\nlook_deg = {look}\n'
        "beamwidth_elevation_deg = 1.5\nbeamwidth_azimuth_deg = 1.5\n"
    )
    return path


def located(granule, product, angles=False):
    """A granule as a producer would publish it: its product's places and sigma0, and no antenna azimuth or attitude."""
    names = ["latitude", "longitude", *(["incidence_angle", "azimuth_angle"] if angles else [])]
    kept = granule.drop_vars(["antenna_azimuth", "slice_power", "agc_gain", "doppler_command"], errors="ignore")
    kept = kept.assign({f"reference_{name}": ("pulse", product[name].values.copy()) for name in names})
    measurement = {} if "signal" in kept else {"sigma0": ("pulse", product.sigma0.values.copy())}
    return kept.drop_dims("attitude", errors="ignore").assign(measurement)


def in_rows(granule, product):
    """As a Level 2A, with rounded angles, sorted into rows of 25 km; and where each of its pulses came from.

    A row's time is when the spacecraft passes it, which is up to two minutes from when its pulses were sent.
    """
    seconds = (granule.time.values - granule.time.values[0]) / np.timedelta64(1, "s")
    row = np.floor((seconds + 120 * np.cos(np.radians(granule.antenna_azimuth.values))) / 3.85)
    rows = located(granule, product, angles=True)
    rows["time"] = ("pulse", at(3.85 * (row + 0.5), granule.time.values[0]), {"accuracy_s": 125.0})
    rows = rows.assign({name: rows[name].round(2) for name in ("reference_incidence_angle", "reference_azimuth_angle")})
    order = np.lexsort((product.longitude.values, row))
    return rows.isel(pulse=order), order


def quiet_pass(instrument="HY-2A", corrections=None, **how):
    return hy2jax.simulate(
        instrument, corrections, **{"duration_s": 100, "scene": -15.0, "speckle": False, "start": EPOCH} | how
    )


def run(capsys, *arguments):
    """A command's exit status, standard output and standard error."""
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code or 0, *capsys.readouterr()


def errors_of(fit, truth):
    return fit.values - np.concatenate(
        [np.atleast_1d(truth[key]) for key in dict.fromkeys(label.split("[")[0] for label in fit.labels)]
    )


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
