"""Named tuples that gain fields without growing, so that programs which unpack them keep working."""

from typing import Any, ClassVar, Self

import jax


class Extended:
    """Put before a named tuple among a class's bases. The class's own fields are then reached by name alone.

    They have defaults, `_replace` sets them, and JAX maps over them as it does over the tuple's.
    """

    _fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        names = (*cls._fields, *cls.__annotations__)
        jax.tree_util.register_pytree_node(
            cls,
            lambda record: ([getattr(record, name) for name in names], None),
            lambda _, values: cls._from(dict(zip(names, values, strict=True))),
        )

    @classmethod
    def _from(cls, values: dict[str, Any]) -> Self:
        if unknown := values.keys() - {*cls._fields, *cls.__annotations__}:
            raise ValueError(f"{cls.__name__} has no field {', '.join(sorted(unknown))}")
        record = cls(*(values.pop(name) for name in cls._fields))
        vars(record).update(values)
        return record

    def _replace(self, **changes: Any) -> Self:
        return self._from({name: getattr(self, name) for name in self._fields} | vars(self) | changes)
