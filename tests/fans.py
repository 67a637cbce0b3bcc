"""Wind cells from fixed fan beams, made with pymap3d and written by ecCodes. None of it comes from hy2jax."""

import eccodes
import numpy as np
import pymap3d
from support import EPOCH, OMEGA, RADIUS, RATE, polar_orbit

ACROSS_KM = np.r_[-np.arange(21)[::-1] * 25 - 400, np.arange(21) * 25 + 400]
ROW_S, CUT_S = 4, 0.4  # between rows; and what the file cuts off their times, as real ones do on average
SQUINTS = np.radians([45, 90, 135])


def cells(rows, first_s=0, **place):
    """Each row's second; and (row, node, view) of the views' own seconds, places, incidences and look azimuths."""
    seconds = first_s + ROW_S * np.arange(rows) + CUT_S
    position = polar_orbit(seconds, **place)
    ahead = polar_orbit(seconds + 0.5, **place) - polar_orbit(seconds - 0.5, **place) + np.cross(OMEGA, position)
    up, right = position / RADIUS, np.cross(ahead, position)
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    arc = (ACROSS_KM / 6371)[:, None]
    node = 6371e3 * (up[:, None] * np.cos(arc) + right[:, None] * np.sin(arc))
    latitude, longitude = (
        np.repeat(part[..., None], 3, -1) for part in pymap3d.ecef2geodetic(*node.T.swapaxes(1, 2))[:2]
    )
    own = seconds[:, None, None] - np.abs(arc) / np.tan(SQUINTS) / RATE
    azimuth, elevation, _ = pymap3d.ecef2aer(*np.moveaxis(polar_orbit(own, **place), -1, 0), latitude, longitude, 0)
    views = {"own": own, "latitude": latitude, "longitude": longitude, "incidence": 90 - elevation}
    return {"seconds": seconds, **views, "azimuth": (azimuth + 180) % 360}


def message(found, rows, sigma0_db, satellite=4, step_m=25e3, usability=0, compressed=True):
    """These rows as one message in ASCAT's sequence, whose azimuth points toward the spacecraft."""
    time = np.repeat(EPOCH.astype("M8[s]") + found["seconds"][rows].astype(int), len(ACROSS_KM)).tolist()
    handle, count = eccodes.codes_bufr_new_from_samples("BUFR4"), len(time)
    for key, value in {"masterTablesVersionNumber": 13, "numberOfSubsets": count, "compressedData": compressed}.items():
        eccodes.codes_set(handle, key, int(value))
    eccodes.codes_set_array(handle, "inputDelayedDescriptorReplicationFactor", [4] * (1 if compressed else count))
    eccodes.codes_set_array(handle, "unexpandedDescriptors", [312061])

    def of_views(values):
        return np.broadcast_to(values, found["own"].shape)[rows].reshape(count, 3)

    clock = ("year", "month", "day", "hour", "minute", "second")
    elements = {unit: [[getattr(moment, unit)] for moment in time] for unit in clock} | {
        "satelliteIdentifier": of_views(satellite)[:, :1],
        "pixelSizeOnHorizontal1": of_views(step_m)[:, :1],
        "latitude": of_views(found["latitude"])[:, :1],
        "longitude": of_views(found["longitude"])[:, :1],
        "radarIncidenceAngle": of_views(found["incidence"]),
        "antennaBeamAzimuth": (of_views(found["azimuth"]) + 180) % 360,
        "ascatSigma0Usability": of_views(usability),
        "backscatter": np.c_[of_views(sigma0_db), np.full((count, 3), -3.0)],  # the rest are the soil moisture's
    }
    for name, values in elements.items():
        values = np.nan_to_num(np.array(values, float), nan=eccodes.CODES_MISSING_DOUBLE)
        columns = {f"#{n}#{name}": own for n, own in enumerate(values.T, 1)} if compressed else {name: values.ravel()}
        for key, column in columns.items():
            eccodes.codes_set_double_array(handle, key, np.ascontiguousarray(column))
    eccodes.codes_set(handle, "pack", 1)
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def bulletins(found, sigma0_db, rows_each=12, **how):
    """Each message as the weather services send it: after its length and a heading, and before an end mark."""
    starts = range(0, len(found["seconds"]), rows_each)
    parts = [message(found, slice(start, start + rows_each), sigma0_db, **how) for start in starts]
    return [b"%08d00\x01\r\r\n000\r\r\nIEOX01 EUMP 011200\r\r\n%b\r\r\n\x03" % (len(own) + 35, own) for own in parts]


def write(path, found, sigma0_db=-12.0, **how):
    path.write_bytes(b"".join(bulletins(found, sigma0_db, **how)))
    return path
