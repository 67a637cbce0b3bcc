"""A description of the public interface of whichever hy2jax is imported, as plain data.

Run as a script with a release on the path, it prints the snapshot that tests/test_interface.py holds later code to.
"""

import dataclasses
import enum
import inspect
import json

import typer

import hy2jax
import hy2jax.cli
import hy2jax.model


def public_objects():
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (hy2jax, hy2jax.model)
        for name in module.__all__
    }


def parameters(function):
    """Each as [name, kind, default]; a required one has the default None, and a default of None is "None"."""

    def default(value):
        return None if value is inspect.Parameter.empty else "<function>" if inspect.isroutine(value) else repr(value)

    return [[own.name, own.kind.name, default(own.default)] for own in inspect.signature(function).parameters.values()]


def members(cls):
    """The methods, properties and constants that hy2jax's own code gives a class."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("hy2jax")]
    return {name: getattr(cls, name) for base in own for name in vars(base) if not name.startswith("_")}


def describe(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    if issubclass(thing, enum.Enum):
        return {"values": {name: member.value for name, member in thing.__members__.items()}}
    fields = [own.name for own in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    found = members(thing)
    built = inspect.isfunction(thing.__init__) or issubclass(thing, tuple)
    return {
        "parameters": parameters(thing) if built else [],
        "bases": [base.__name__ for base in thing.__mro__[1:] if issubclass(base, tuple | Exception)],
        "attributes": sorted(name for name in {*fields, *found} if not name.startswith("_")),
        "methods": {name: parameters(own) for name, own in found.items() if inspect.isroutine(own)},
    }


def describe_command(command):
    def about(own):
        default = own.default.value if isinstance(own.default, enum.Enum) else own.default
        return {
            "required": own.required,
            "default": None if default is None else str(default),
            "values": 0 if getattr(own, "is_flag", False) else own.nargs,
            "repeats": own.multiple,
        }

    options = [own for own in command.params if own.param_type_name == "option"]
    return {
        "arguments": [about(own) for own in command.params if own.param_type_name == "argument"],
        "options": {flag: about(own) for own in options for flag in (*own.opts, *own.secondary_opts)},
    }


def commands():
    group = typer.main.get_command(hy2jax.cli.app)
    return {"hy2jax": group} | {f"hy2jax {name}": command for name, command in group.commands.items()}


if __name__ == "__main__":
    Settings = inspect.getmodule(hy2jax.prepare).Settings  # what `**options` may hold

    sections = {
        "options": {name: default for name, _, default in parameters(Settings)},
        "python": {name: describe(thing) for name, thing in public_objects().items()},
        "commands": {name: describe_command(command) for name, command in commands().items()},
    }
    lines = {
        title: ",\n".join(f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in section.items())
        for title, section in sections.items()
    }
    print("{" + ",\n".join(f'"{title}": {{\n{text}\n}}' for title, text in lines.items()) + "}")
