"""The peers of the benchmark. Each turns the same pulses into latitude and longitude, and returns a function to time.

pyorbital and Numba do the whole job. pymap3d and SPICE have no orbit frame, so they are handed finished rays.
"""

import numba
import numpy as np
import pymap3d
import pymap3d.los
import spiceypy
from pyorbital import geoloc
from pyorbital.orbital import Orbital
from scipy.interpolate import CubicSpline

from hy2jax.io.orbits import tle

A, B, OMEGA, C = 6378137.0, 6356752.314245179, 7.292115e-5, 299792458.0


def pyorbital_peer(granule, instrument):
    """Its own SGP4 orbit, at the time tag, with constant attitude."""
    name, first, second = tle.BUILT_IN.read_text().splitlines()[:3]
    orbit = Orbital(name, line1=first, line2=second)
    time, azimuth = granule.time.values, np.radians(granule.antenna_azimuth.values)
    look = np.radians(instrument.beams.look_deg)[granule.beam.values]
    x, y, z = np.sin(look) * np.cos(azimuth), np.sin(look) * np.sin(azimuth), np.cos(look)
    geometry = geoloc.ScanGeometry(
        np.array([np.arctan2(y, z), np.arcsin(x)]), (time - time[0]) / np.timedelta64(1, "s")
    )
    return lambda: geoloc.get_lonlatalt(geoloc.compute_pixels(orbit, geometry, time), time)


def _rays(granule, product):
    seconds, fixes = (
        (granule[name].values - granule.time.values[0]) / np.timedelta64(1, "s") for name in ("time", "ephemeris_time")
    )
    position = CubicSpline(fixes, granule.position.values)(seconds)
    return position, np.stack(
        pymap3d.geodetic2ecef(product.latitude.values, product.longitude.values, 0), -1
    ) - position


def pymap3d_peer(granule, product):
    position, ray = _rays(granule, product)
    latitude, longitude, height = pymap3d.ecef2geodetic(*position.T)
    azimuth, elevation, _ = pymap3d.enu2aer(*pymap3d.ecef2enuv(*ray.T, latitude, longitude))
    return lambda: pymap3d.los.lookAtSpheroid(latitude, longitude, height, azimuth, 90 + elevation)


def spice_peer(granule, product):
    position, ray = _rays(granule, product)
    return lambda: [
        spiceypy.recgeo(spiceypy.surfpt(r, u, A, A, B), A, 1 - B / A) for r, u in zip(position, ray, strict=True)
    ]


def numba_peer(ready):
    """The `full` model, with the same track, giving the same five values as hy2jax, on every core."""
    pulses, beams = ready.pulses(), ready.instrument.beams
    arguments = (*pulses[:5], ready.track.state, np.radians(beams.look_deg), np.array(beams.reference_range_m))
    return lambda: _numba_loop(*arguments, ready.instrument.radar.pulse_width_s / 2)


@numba.njit(inline="always", fastmath=True)
def _cubic(state, knot, channel, x):
    return ((state[knot, 3, channel] * x + state[knot, 2, channel]) * x + state[knot, 1, channel]) * x + state[
        knot, 0, channel
    ]


@numba.njit(parallel=True, fastmath=True)
def _numba_loop(knot, offset, beam, azimuth, spin, state, look, reference, half_pulse):
    out = np.empty((5, len(knot)))
    stretch, sin_look, cos_look = (A / B) ** 2, np.sin(look), np.cos(look)
    for i in numba.prange(len(knot)):
        k, distance = knot[i], reference[beam[i]]
        t = offset[i] + half_pulse + distance / C
        # The frame and the attitude barely move between the two passes, so they are found once.
        rx, ry, rz = _cubic(state, k, 0, t), _cubic(state, k, 1, t), _cubic(state, k, 2, t)
        vx, vy, vz = _cubic(state, k, 3, t), _cubic(state, k, 4, t), _cubic(state, k, 5, t)
        roll, pitch, yaw = _cubic(state, k, 6, t), _cubic(state, k, 7, t), _cubic(state, k, 8, t)
        sr, cr, sp, cp = np.sin(roll), np.cos(roll), np.sin(pitch), np.cos(pitch)
        scale = -1 / np.sqrt(rx * rx + ry * ry + rz * rz)
        zx, zy, zz = rx * scale, ry * scale, rz * scale
        wx, wy = vx - OMEGA * ry, vy + OMEGA * rx
        yx, yy, yz = zy * vz - zz * wy, zz * wx - zx * vz, zx * wy - zy * wx
        scale = 1 / np.sqrt(yx * yx + yy * yy + yz * yz)
        yx, yy, yz = yx * scale, yy * scale, yz * scale
        xx, xy, xz = yy * zz - yz * zy, yz * zx - yx * zz, yx * zy - yy * zx
        for _ in range(2):
            late = (distance - reference[beam[i]]) / C
            px, py, pz = rx + vx * late, ry + vy * late, rz + vz * late
            angle = azimuth[i] + yaw + spin[i] * (half_pulse + distance / C)
            bx, by, bz = sin_look[beam[i]] * np.cos(angle), sin_look[beam[i]] * np.sin(angle), cos_look[beam[i]]
            by, bz = cr * by - sr * bz, sr * by + cr * bz
            bx, bz = cp * bx + sp * bz, cp * bz - sp * bx
            ux, uy, uz = xx * bx + yx * by + zx * bz, xy * bx + yy * by + zy * bz, xz * bx + yz * by + zz * bz
            a, b = ux * ux + uy * uy + stretch * uz * uz, px * ux + py * uy + stretch * pz * uz
            distance = (-b - np.sqrt(b * b - a * (px * px + py * py + stretch * pz * pz - A * A))) / a
        nx, ny, nz = px + ux * distance, py + uy * distance, (pz + uz * distance) * stretch
        axial = np.sqrt(nx * nx + ny * ny)
        length = np.sqrt(axial * axial + nz * nz)
        out[0, i], out[1, i] = np.degrees(np.arctan2(nz, axial)), np.degrees(np.arctan2(ny, nx))
        out[2, i] = np.degrees(np.arccos(-(nx * ux + ny * uy + nz * uz) / length))
        north = (axial * axial * uz - nz * (nx * ux + ny * uy)) / length
        out[3, i], out[4, i] = np.degrees(np.arctan2(nx * uy - ny * ux, north)) % 360, distance
    return out
