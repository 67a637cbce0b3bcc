"""The ITU's maps of the Earth, which the `itur` package carries: elevations, the geoid, water vapour and cloud."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from hy2jax.errors import InputError, require_extra

STEP = 1 / 12  # degrees between the nodes of `elevation` and `geoid`
SOUTH, WEST = -90.125, -180.125  # their first node; they run two nodes past the poles and the antimeridian


def read_map(source: object, purpose: str, name: str) -> np.ndarray:
    """One of the package's arrays, with latitude rising. The package itself is slow to import, and is left alone."""
    require_extra(source, purpose, "itur", "earth")
    path = Path(str(getattr(find_spec("itur"), "origin", ""))).parent / "data" / f"{name}.npz"
    if not path.is_file():
        raise InputError(source, f"{purpose} needs {path}, which this version of itur lacks; install itur 0.4")
    with np.load(path) as file:
        return file["arr_0"][::-1].astype(np.float32)


def elevation(source: object, purpose: str) -> np.ndarray:
    """Metres above sea level (ITU-R P.1511-2): of the ground, of ice and of lakes, and zero at sea."""
    return read_map(source, purpose, "1511/v2_topo")


def geoid(source: object, purpose: str) -> np.ndarray:
    """EGM2008's metres above the ellipsoid, at the nodes of `elevation`, which lie midway between its own."""
    own = read_map(source, purpose, "1511/v2_egm2008")
    return (own[:-1, :-1] + own[:-1, 1:] + own[1:, :-1] + own[1:, 1:]) / 4
