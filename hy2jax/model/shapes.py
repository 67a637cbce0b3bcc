"""The array types of the model's public functions and records, in jaxtyping's notation. They cost nothing at run time.

`pulse` stands for the dimensions of a batch of pulses, of which one pulse has none.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

from jaxtyping import Bool, Integer, Real

if TYPE_CHECKING:  # which can follow neither shapes nor a union of every kind of array
    Numbers: TypeAlias = Any
    Absent: TypeAlias = Any  # None, in a field that every granule has
else:
    from jax.typing import ArrayLike as Numbers

    Absent = type(None)

Scalar: TypeAlias = Real[Numbers, ""]
PerPulse: TypeAlias = Real[Numbers, "*#pulse"]
IndexPerPulse: TypeAlias = Integer[Numbers, "*#pulse"]
TruthPerPulse: TypeAlias = Bool[Numbers, "*#pulse"]
PerSlice: TypeAlias = Real[Numbers, "*#pulse slice"]
PerKnot: TypeAlias = Real[Numbers, " knot"]
