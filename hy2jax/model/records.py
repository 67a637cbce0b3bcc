"""Named tuples that gain fields without growing, so that programs which unpack them keep working."""

import inspect
from inspect import Parameter
from typing import Any, ClassVar, Self

import jax


class Extended:
    """Put before a named tuple among a class's bases. The class's own fields are then reached by name alone.

    They have defaults, keywords and `_replace` set them, and JAX maps over them as it does over the tuple's.
    """

    _fields: ClassVar[tuple[str, ...]]

    def __new__(cls, *given: Any, **named: Any) -> Self:
        own = {name: named.pop(name) for name in cls.__annotations__ if name in named}
        record = super().__new__(cls, *given, **named)
        vars(record).update(own)
        return record

    def __init_subclass__(cls) -> None:
        names = (*cls._fields, *cls.__annotations__)
        positional = inspect.signature(cls.__bases__[-1]).parameters.values()
        keywords = [Parameter(name, Parameter.KEYWORD_ONLY, default=vars(cls)[name]) for name in cls.__annotations__]
        cls.__signature__ = inspect.Signature([*positional, *keywords])  # type: ignore[attr-defined]
        jax.tree_util.register_pytree_node(
            cls,
            lambda record: ([getattr(record, name) for name in names], None),
            lambda _, values: cls._from(dict(zip(names, values, strict=True))),
        )

    @classmethod
    def _from(cls, values: dict[str, Any]) -> Self:
        if unknown := values.keys() - {*cls._fields, *cls.__annotations__}:
            raise ValueError(f"{cls.__name__} has no field {', '.join(sorted(unknown))}")
        return cls(**values)

    def _replace(self, **changes: Any) -> Self:
        return self._from({name: getattr(self, name) for name in self._fields} | vars(self) | changes)
