"""Three-vectors held as separate components, so that a batch of them is three contiguous arrays."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from hy2jax.model.numerics.fastmath import Value, inverse_sqrt
from hy2jax.model.shapes import PerPulse


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vector:
    """x, y and z. Those of a cell are Earth-fixed, and in metres if they are a place."""

    x: PerPulse
    y: PerPulse
    z: PerPulse

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.x - other.x, self.y - other.y, self.z - other.z)

    def __neg__(self) -> "Vector":
        return Vector(-self.x, -self.y, -self.z)

    def __mul__(self, factor: Value) -> "Vector":
        return Vector(self.x * factor, self.y * factor, self.z * factor)

    def dot(self, other: "Vector") -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vector") -> "Vector":
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )

    def unit(self) -> "Vector":
        return self * inverse_sqrt(self.dot(self))

    def stacked(self) -> Array:
        """The components along a last axis."""
        return jnp.stack([self.x, self.y, self.z], axis=-1)
