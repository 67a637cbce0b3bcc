"""The shapes that the model's public functions and records declare are the shapes that they have."""

import dataclasses
import inspect
from typing import get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from beartype import beartype
from beartype.door import is_bearable
from jaxtyping import TypeCheckError, jaxtyped
from support import DATA

import hy2jax
from hy2jax import model

FUNCTIONS = [name for name in model.__all__ if not inspect.isclass(getattr(model, name))]


def misfits(value, name="value"):
    """The fields that do not have their declared type, in a record of the model's and in those that it holds."""
    if type(value) in (tuple, list):
        return [own for item in value for own in misfits(item, name)]
    is_record = isinstance(value, tuple) or dataclasses.is_dataclass(value)
    hints = get_type_hints(type(value)) if is_record else {}
    fields = {field: getattr(value, field) for field in hints if not field.startswith("_")}
    wrong = [f"{name}.{field}" for field, own in fields.items() if not is_bearable(own, hints[field])]
    return wrong + [own for field, item in fields.items() for own in misfits(item, f"{name}.{field}")]


def checked(name):
    """The function, with its arguments and its result checked. The records' dimensions must agree with each other."""
    function = jaxtyped(getattr(model, name), typechecker=beartype)

    def call(*given, **named):
        result = function(*given, **named)
        with jaxtyped("context"):
            assert misfits([*given, *named.values(), result]) == []
        return result

    return call


@pytest.fixture(scope="module")
def granule():
    return hy2jax.prepare(DATA / "version2" / "level1a.nc")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_has_its_declared_shapes(name, granule, x64):
    own, function = (granule.instrument, granule.corrections, granule.track), checked(name)

    def call(pulse, powers):
        cell = model.locate(*own, pulse)
        return {
            "backscatter": lambda: function(*own, granule.receiver, pulse, powers),
            "circular_track": lambda: function(700e3, 1.7, pulse.azimuth),
            "expected": lambda: function(*own, pulse, 0.01),
            "ground_ellipse": lambda: function(own[0], cell, pulse, (2, 5), -1.0),
            "integrate": lambda: function(own[0], cell, pulse, sigma0=lambda ground: ground.cos_incidence, height=5),
            "land_fraction": lambda: function(hy2jax.land_map_for(granule), model.ground_ellipse(own[0], cell, pulse)),
            "locate": lambda: function(*own, pulse),
            "slice_integrals": lambda: function(own[0], cell, pulse, 0.5),
            "track_at": lambda: function(cell.pose.position.stacked(), [0, 0, 7500.0], np.zeros(3)),
        }[name]()

    if name == "map_rows":
        rows, index = granule.rows()
        typed = jaxtyped(model.map_rows, typechecker=beartype)
        found = jax.eval_shape(lambda rows: typed(lambda cell, *_: cell.point, *own, rows, granule.powers(index)), rows)
        assert found.x.shape == index.shape
    else:
        found = jax.eval_shape(jax.vmap(call), granule.pulses(), granule.powers())
        assert {leaf.shape[0] for leaf in jax.tree.leaves(found)} == {len(granule.usable)}


def test_a_wrong_shape_is_caught(granule):
    with pytest.raises(TypeCheckError):
        checked("circular_track")(jnp.ones(2), 1.7, 0.0)
    with jaxtyped("context"):
        assert misfits(granule.track._replace(state=granule.track.state[:, :3])) == ["value.state"]
    with jaxtyped("context"):
        seven = granule.powers()._replace(slice_power=np.ones((len(granule.usable), 7)))
        assert misfits([granule.receiver, seven, granule.pulses()]) == ["value.slice_power"]
