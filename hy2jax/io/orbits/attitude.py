"""Attitude tables: CSV of roll, pitch and yaw, or of quaternions that turn the body's axes into the orbit frame's."""

import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from hy2jax.errors import InputError, warn
from hy2jax.io.arrays.netcdf import plain
from hy2jax.io.atomic import PathLike
from hy2jax.io.level1a import Attitude
from hy2jax.io.text.table import TIME_COLUMNS, Table, read_table

_ANGLES = ("roll", "pitch", "yaw")
_COLUMNS = {
    **TIME_COLUMNS,
    "roll": ("platform_roll", "roll_angle", "滚动角", "横滚角"),
    "pitch": ("platform_pitch", "pitch_angle", "俯仰角"),
    "yaw": ("platform_yaw", "yaw_angle", "偏航角"),
    "qw": ("w", "qc", "qs", "q0", "q4"),
    "qx": ("x", "q1"),
    "qy": ("y", "q2"),
    "qz": ("z", "q3"),
}
_MOST_TILT = 45.0  # degrees


def read_attitude(path: PathLike, rotation_order: str, time_scale: str | None = None) -> Attitude:
    """Angles are taken in the instrument's `rotation_order`, and quaternions are turned into such angles."""
    table = read_table(path, _COLUMNS)
    time = table.times(time_scale)
    if table.has(*_ANGLES):
        angles = np.column_stack([table.numbers(name, "degree") for name in _ANGLES])
    elif table.has("qx", "qy", "qz", "qw"):
        angles = _from_quaternions(table, rotation_order)
    else:
        raise InputError(path, "needs the columns roll, pitch and yaw, or qw, qx, qy and qz")
    return Attitude(str(path), time, angles)


def _from_quaternions(table: Table, order: str) -> np.ndarray:
    quaternions = np.column_stack([table.numbers(name) for name in ("qx", "qy", "qz", "qw")])
    with np.errstate(over="ignore"):
        length = np.linalg.norm(quaternions, axis=1)
    sound = np.abs(length - 1) < 1e-3
    if (wrong := np.flatnonzero(~sound & (length > 0))).size > 0.1 * len(length) or not sound.any():
        raise table.error(int(wrong[0]) if wrong.size else 0, "qw", "is part of a quaternion whose length is not one")
    rotation = Rotation.from_quat(quaternions[sound])
    tilt = np.degrees(np.arccos(np.clip(rotation.as_matrix()[:, 2, 2], -1, 1)))
    if np.quantile(tilt, 0.75) > _MOST_TILT:
        raise InputError(
            table.source,
            f"its quaternions tilt the body {tilt.max():.0f} degrees from nadir; they must turn the body into the "
            "orbit frame, not into an inertial one, and the scalar part is the column qw, q0 or q4",
        )
    if "q0" in map(plain, table.titles) and np.median(np.abs(quaternions[sound, 2])) > 0.99:
        warn(
            table.source,
            "with q0 as the scalar part, yaw is near 180 degrees; if the scalar comes last, head the columns "
            "qx, qy, qz, qw, and if it does come first, qw, qx, qy, qz",
        )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # gimbal lock, where any choice is right
        in_order = rotation.as_euler("".join("XYZ"[int(axis) - 1] for axis in order), degrees=True)
    if order[1] == "3":  # yaw is the middle angle, which SciPy keeps within 90 degrees by turning the other two over
        over = np.abs(in_order[:, 0]) > 90
        in_order[over] = (in_order[over] * [1, -1, 1]) % 360 - 180
    angles = np.full((len(length), 3), np.nan)
    angles[sound] = in_order[:, np.argsort(list(order))]
    return angles
