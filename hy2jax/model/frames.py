"""From the Earth to the antenna: the orbit frame, the attitude and the mounting."""

from typing import NamedTuple

from hy2jax.model.ellipsoid import EARTH_RATE
from hy2jax.model.numerics.fastmath import Value, safe_sqrt, sincos
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.vector import Vector


class Frame(NamedTuple):
    """Three axes, in Earth-fixed coordinates."""

    x: Vector
    y: Vector
    z: Vector

    def vector(self, x: Value, y: Value, z: Value) -> Vector:
        """The vector with these components along the axes."""
        return self.x * x + self.y * y + self.z * z


def earth_rate_cross(vector: Vector) -> Vector:
    """`ω × vector`, where ω is the Earth's rotation."""
    return Vector(-vector.y, vector.x, 0.0) * EARTH_RATE


def inertial_velocity(position: Vector, velocity: Vector) -> Vector:
    """`v + ω × r`, along the Earth-fixed axes."""
    return velocity + earth_rate_cross(position)


def argument_of_latitude(position: Vector, velocity: Vector) -> tuple[Value, Value]:
    """The sine and cosine of the angle round the orbit from the ascending node."""
    up = position.unit()
    pole = up.cross(inertial_velocity(position, velocity)).unit()
    sine, cosine = up.z, pole.cross(up).z  # each times the sine of the inclination
    scale = 1 / safe_sqrt(sine * sine + cosine * cosine)
    return sine * scale, cosine * scale


@with_fusion_barrier
def orbit_frame(position: Vector, velocity: Vector, up: Vector) -> Frame:
    """z down, y to the right of the inertial velocity, x ahead. In the paper's letters they are -U, -T and S."""
    down = -up
    right = down.cross(inertial_velocity(position, velocity)).unit()
    return Frame(right.cross(down), right, down)


def turned(frame: Frame, axis: int, angle: Value) -> Frame:
    """A frame after an active right-handed rotation about its own axis 1 (x), 2 (y) or 3 (z)."""
    sine, cosine = sincos(angle)
    axes = list(frame)
    first, second = axis % 3, (axis + 1) % 3
    axes[first] = frame[first] * cosine + frame[second] * sine
    axes[second] = frame[second] * cosine - frame[first] * sine
    return Frame(*axes)


def orbit_to_body(orbit: Frame, roll: Value, pitch: Value, yaw: Value, order: str) -> Frame:
    """The body's axes. The order "213" is Ry(pitch) Rx(roll) Rz(yaw)."""
    frame = orbit
    for axis in map(int, order):
        frame = turned(frame, axis, (roll, pitch, yaw)[axis - 1])
    return frame


def body_to_antenna(body: Frame, mount_roll: Value, mount_pitch: Value) -> Frame:
    """The antenna's axes: Ry(mount_pitch) Rx(mount_roll)."""
    return turned(turned(body, 2, mount_pitch), 1, mount_roll)


@with_fusion_barrier
def beam_frame(antenna: Frame, sin_look: Value, cos_look: Value, azimuth: Value) -> Frame:
    """Eqs. 7-9. x is the elevation axis, y the azimuth axis and z the boresight."""
    (outward, sideways), down = _scan_axes(antenna, azimuth), antenna.z
    return Frame(outward * cos_look - down * sin_look, sideways, outward * sin_look + down * cos_look)


@with_fusion_barrier
def _scan_axes(antenna: Frame, azimuth: Value) -> tuple[Vector, Vector]:
    return turned(antenna, 3, azimuth)[:2]
