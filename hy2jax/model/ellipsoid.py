"""The WGS-84 ellipsoid. Equation numbers are those of Zhang et al. (2013)."""

import jax.numpy as jnp
from jax import Array

from hy2jax.model.numerics.fastmath import Value, arctan2, inverse_sqrt, safe_sqrt, sincos
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.vector import Vector

EQUATORIAL_RADIUS = 6_378_137.0
POLAR_RADIUS = EQUATORIAL_RADIUS * (1 - 1 / 298.257223563)
MEAN_RADIUS = 6_371_008.8
EARTH_RATE = 7.292115e-5
GM = 3.986004418e14
J2 = 1.08262668e-3
AXES_SQUARED = (EQUATORIAL_RADIUS / POLAR_RADIUS) ** 2
ECCENTRICITY_SQUARED = 1 - 1 / AXES_SQUARED
_STRETCH_PER_METRE = AXES_SQUARED * (AXES_SQUARED - 1) / (EQUATORIAL_RADIUS + 15e3)  # as at 45 degrees, 4 km up


@with_fusion_barrier
def ray_range(origin: Vector, direction: Vector, height: Value = 0.0) -> tuple[Array, Array]:
    """Eqs. 3-6: the nearer root, and whether the ray meets the ground at all. A miss gets a harmless range.

    Level ground at a `height` is taken as the ellipsoid with both radii that much longer, which is right to 2 cm.
    """
    a, half_b, c = _quadratic(origin, direction, height)
    discriminant = half_b * half_b - a * c
    hit = (discriminant > 0) & (half_b < 0) & (c > 0)
    # This form of the root has no cancellation, which float32 needs.
    root = c / jnp.where(hit, jnp.sqrt(jnp.where(hit, discriminant, 1)) - half_b, EQUATORIAL_RADIUS)
    return root, hit


@with_fusion_barrier
def _quadratic(origin: Vector, direction: Vector, height: Value) -> tuple[Array, Array, Array]:
    """Eqs. 4-6: a, b/2 and c of `a R² + b R + c = 0`."""
    radius = EQUATORIAL_RADIUS + height
    axes_squared = (radius / (POLAR_RADIUS + height)) ** 2
    stretched = Vector(direction.x, direction.y, direction.z * axes_squared)
    c = origin.x**2 + origin.y**2 + origin.z**2 * axes_squared - radius**2
    return stretched.dot(direction), stretched.dot(origin), c


@with_fusion_barrier
def point_on_ray(origin: Vector, direction: Vector, distance: Value) -> Vector:
    return origin + direction * distance


@with_fusion_barrier
def surface_normal(point: Vector, height: Value = 0.0) -> Vector:
    """Eq. 10: the ellipsoid's outward unit normal through a point that is this high above it."""
    return upward(point, height).unit()


def upward(point: Vector, height: Value = 0.0) -> Vector:
    """The direction of `surface_normal`, at no particular length. It is right to 0.1 m on the highest ground."""
    return Vector(point.x, point.y, point.z * (AXES_SQUARED - height * _STRETCH_PER_METRE))


def normal_below(position: Vector) -> Vector:
    """The outward unit normal that passes through a point above the ellipsoid, by two steps of Bowring's method."""
    axial = safe_sqrt(position.x**2 + position.y**2)
    focal = EQUATORIAL_RADIUS**2 - POLAR_RADIUS**2
    across, along = axial, position.z * AXES_SQUARED
    for _ in range(2):
        along = along * (POLAR_RADIUS / EQUATORIAL_RADIUS)
        scale = inverse_sqrt(across**2 + along**2)
        cosine, sine = across * scale, along * scale
        across = axial - focal / EQUATORIAL_RADIUS * cosine**3
        along = position.z + focal / POLAR_RADIUS * sine**3
    shrink = jnp.where(axial > 1e-3, across / jnp.maximum(axial, 1e-3), 1 - focal / POLAR_RADIUS / abs(along))
    return Vector(position.x * shrink, position.y * shrink, along).unit()


@with_fusion_barrier
def latitude_longitude(normal: Vector) -> tuple[Array, Array]:
    """Geodetic latitude and longitude of the place with this normal, which need not have unit length."""
    return arctan2(normal.z, safe_sqrt(normal.x**2 + normal.y**2)), arctan2(normal.y, normal.x)


def surface_point(latitude: Value, longitude: Value, height: Value = 0.0) -> Vector:
    """The Earth-fixed point at a geodetic latitude, longitude and height."""
    (sin_lat, cos_lat), (sin_lon, cos_lon) = sincos(latitude), sincos(longitude)
    prime_vertical = EQUATORIAL_RADIUS / jnp.sqrt(cos_lat**2 + sin_lat**2 / AXES_SQUARED)
    axial = (prime_vertical + height) * cos_lat
    return Vector(axial * cos_lon, axial * sin_lon, (prime_vertical / AXES_SQUARED + height) * sin_lat)


def east_north(normal: Vector, vector: Vector) -> tuple[Array, Array]:
    """A vector's horizontal components where the unit normal is `normal`. At a pole, as on the prime meridian."""
    axial_squared = normal.x**2 + normal.y**2
    pole = axial_squared < 1e-24
    scale = inverse_sqrt(jnp.where(pole, 1, axial_squared))
    cos_lon, sin_lon = jnp.where(pole, 1, normal.x * scale), normal.y * scale
    outward = cos_lon * vector.x + sin_lon * vector.y
    return cos_lon * vector.y - sin_lon * vector.x, axial_squared * scale * vector.z - normal.z * outward
