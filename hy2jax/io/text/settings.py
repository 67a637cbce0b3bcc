"""TOML and JSON files, checked against a pydantic schema, with messages that name the key."""

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from hy2jax import limits
from hy2jax.errors import InputError, suggest
from hy2jax.io.atomic import PathLike
from hy2jax.io.text.reading import plain_punctuation, read_parsed


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def listed(value: Any) -> Any:
    """A lone value as a list of one."""
    return value if isinstance(value, list | tuple) else [value]


Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Numbers = Annotated[list[Number], BeforeValidator(listed)]


class Schema(BaseModel):
    """A table in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, str_strip_whitespace=True)


Table = TypeVar("Table", bound=BaseModel)


def read_toml(path: PathLike) -> dict[str, Any]:
    return read_parsed(path, limits.SETTINGS_BYTES, parse_toml)


def parse_toml(text: str, path: object) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(plain_punctuation(text))
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip()[:120] if found else ""
        hint = ""
        if re.search(r"=\s*[-+]?\d+,\d", line):
            hint = "; write decimals with a point"
        elif line and "=" not in line:
            hint = "; start a title or a comment with #"
        raise InputError(path, f"is not valid TOML: {error}{f': {line!r}' if line else ''}{hint}") from error


def parse_json(text: str, path: object) -> Any:
    try:
        try:
            return json.loads(text, object_pairs_hook=_without_repeats)
        except json.JSONDecodeError:
            return json.loads(plain_punctuation(text), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"is not valid JSON: {error}") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    for key, value in pairs:
        if table[key] is not value and table[key] != value:
            raise ValueError(f"the key '{key}' is given twice, with different values")
    return table


def validated(schema: type[Table], content: Mapping[str, Any], source: object, context: str = "") -> Table:
    """`content` as an instance of `schema`. An unknown key comes first, for it is often a missing one misspelt."""
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        problem = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        location = problem["loc"]
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
        message = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            cause = f"unknown key '{key}'; {suggest(str(location[-1]), _keys_at(schema, location[:-1]))}"
        elif problem["type"] == "missing":
            cause = f"the key '{key}' is missing"
        elif isinstance(problem["input"], dict):
            cause = f"'{key}': {message}" if key else message
        else:
            cause = f"'{key}' is {repr(problem['input'])[:80]}: {message[0].lower()}{message[1:]}"
        raise InputError(source, context + cause) from error


def _keys_at(schema: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for part in location:
        if part in schema.model_fields:
            schema = _schema_in(schema.model_fields[str(part)].annotation) or schema
    return list(schema.model_fields)


def _schema_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_schema_in, get_args(annotation))), None)
