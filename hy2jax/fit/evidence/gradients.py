"""The scene's own gradient of brightness under each echo, from the echoes around it.

An echo leans toward the brighter end of its footprint. Over a whole fit that averages out, but over the minute of an
attitude history's knot, a front or the edge of a calm would pass for some hundredths of a degree.
"""

import numpy as np

from hy2jax.fit.sample import Survey, numbered, passes, regions

_AREA_DEG = 0.7
_METRES_PER_DEGREE = 111e3
_SCATTER, _SPECKLE = 0.06, 0.025  # of ln(echo) about a plane: from the scene, and from the noise at an SNR of 1
_USUAL = 4e-6  # per metre: the prior's deviation


def gradients_at(survey: Survey, index: np.ndarray) -> np.ndarray:
    """Return d ln(sigma0) per metre east and north at these pulses, from a plane through those of each small area.

    Each beam's look ahead and behind has its own level. Looks to the side count little, for there the azimuth changes
    quickly across the swath, and the sea's brightness with it.
    """
    data = survey.granule.level1a
    echo, noise = (part.sum(axis=1) for part in survey.granule.echo_and_noise(index))
    snr, ahead = np.maximum(np.nan_to_num(echo / noise), 0.02), np.cos(np.radians(data.antenna_azimuth[index]))
    latitude, longitude = (survey.cells[name][index].astype(float) for name in ("latitude", "longitude"))
    area = passes(regions(latitude, longitude, _AREA_DEG), data.time[index])
    view = numbered((area * 2 + (ahead > 0)) * 256 + data.beam[index])
    weight = ahead**2 / (_SCATTER**2 + (_SPECKLE / snr) ** 2) + 1e-9

    def departure(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(view, weight * values) / np.bincount(view, weight))[view]

    level = departure(np.log(snr * np.nan_to_num(noise, nan=1)))
    east, north = departure(longitude % 360) * np.cos(np.radians(latitude)), departure(latitude)
    ee, en, nn, el, nl = (
        np.bincount(area, weight * first * second)
        for first, second in ((east, east), (east, north), (north, north), (east, level), (north, level))
    )
    ridge = (_USUAL * _METRES_PER_DEGREE) ** -2
    ee, nn = np.add([ee, nn], ridge)
    found = np.column_stack([nn * el - en * nl, ee * nl - en * el]) / (ee * nn - en**2)[:, None]
    return (found[area] / _METRES_PER_DEGREE).astype(np.float32)
