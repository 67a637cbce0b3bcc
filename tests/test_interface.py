"""Each release's interface still holds, and every public function explains itself. Additions are allowed.

tests/interface.py wrote each tests/data/version*/interface.json from its release. Never write one again.
"""

import dataclasses
import inspect
import json
import pickle
import re

import jax
import pytest
from interface import commands, describe, describe_command, parameters, public_objects
from support import DATA

from hy2jax import model
from hy2jax.level1b.inputs import Options, Settings

RELEASES = {path.parent.name: json.loads(path.read_text()) for path in sorted(DATA.glob("version*/interface.json"))}
PUBLIC, COMMANDS = public_objects(), commands()


def each(section, wanted=lambda entry: True):
    """Runs a test on the `name` and the `released` entry of everything in this section of every release."""
    entries = [(version, *pair) for version, own in RELEASES.items() for pair in own[section].items()]
    cases = [pytest.param(name, entry, id=f"{version} {name}") for version, name, entry in entries if wanted(entry)]
    return pytest.mark.parametrize(("name", "released"), cases)


def breaks(released, now):
    """The ways in which a call that suited the `released` parameters would fail, or mean something else."""
    old, new = ({name: rest for name, *rest in own} for own in (released, now))
    found = [f"'{name}' is new and required" for name in new.keys() - old if _required(*new[name])]
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            kept = any(kind == other for _, other, _ in now)
        elif kind == "KEYWORD_ONLY":
            kept = name in new and new[name][0] in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            kept = [own[:2] for own in now[place : place + 1]] == [[name, kind]]
        if not kept:
            found.append(f"'{name}' has gone or moved")
        elif default is not None and new[name][1] != default:
            found.append(f"'{name}' has another default")
    return found


def _required(kind, default):
    return default is None and not kind.startswith("VAR_")


@pytest.mark.parametrize(
    ("now", "count"),
    [
        (lambda a, b=1, new=0, *, c=2, other=3: 0, 0),
        (lambda a, new=0, b=1, *, c=2: 0, 1),
        (lambda a, *, b=1, c=2: 0, 1),
        (lambda a, b=1, *, c=3: 0, 1),
        (lambda a, b, *, new: 0, 3),
    ],
)
def test_a_break_is_told_from_an_addition(now, count):
    assert len(breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(now))) == count


@each("python")
def test_a_released_name_keeps_its_interface(name, released):
    now = describe(PUBLIC[name])
    assert not breaks(released.get("parameters", []), now.get("parameters", []))
    for method, taken in released.get("methods", {}).items():
        assert not breaks(taken, now["methods"][method]), method
    for part in ("bases", "attributes"):
        assert set(released.get(part, ())) <= set(now.get(part, ()))
    assert released.get("values", {}).items() <= now.get("values", {}).items()


@each("python", lambda entry: "tuple" in entry.get("bases", ()))
def test_a_released_tuple_unpacks_as_it_did(name, released):
    values = list(range(len(released["parameters"])))
    assert list(PUBLIC[name](*values)) == values


def test_a_tuple_keeps_its_named_fields_through_jax_and_pickle():
    powers = model.Powers(1.0, 2.0)._replace(noise_factor=3.0)._replace(agc_gain_db=4.0)
    doubled = pickle.loads(pickle.dumps(jax.tree.map(lambda value: 2 * value, powers)))
    assert (*doubled, doubled.noise_factor, doubled.noise_variance) == (2.0, 8.0, 6.0, None)
    with pytest.raises(ValueError, match="Powers has no field noise"):
        powers._replace(noise=1.0)


def test_the_released_options_keep_their_defaults():
    assert list(RELEASES) == ["version1", "version2"]
    for release in RELEASES.values():
        assert release["options"].items() <= {name: default for name, _, default in parameters(Settings)}.items()
    assert set(Options.__annotations__) == {field.name for field in dataclasses.fields(Settings)}


@each("commands")
def test_a_released_command_keeps_its_flags_and_arguments(name, released):
    now = describe_command(COMMANDS[name])
    count = len(released["arguments"])
    assert now["arguments"][:count] == released["arguments"]
    for flag, was in released["options"].items():  # an option may come to be repeatable, but never cease to be
        assert now["options"][flag] == was | {"repeats": was["repeats"] or now["options"][flag]["repeats"]}, flag
    added = [*now["arguments"][count:], *(now["options"][flag] for flag in now["options"].keys() - released["options"])]
    assert not any(own["required"] for own in added)


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if not inspect.isclass(thing)])
def test_a_public_function_explains_its_arguments_and_result(name):
    signature, text = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name]) or ""
    sections = dict(re.findall(r"^(\w+):\n((?:(?: .*)?\n)+)", text + "\n", re.MULTILINE))
    explained = re.findall(r"^    \**(\w+): +\S", sections.get("Args", ""), re.MULTILINE)
    assert set(explained) == set(signature.parameters)
    assert signature.return_annotation in (None, "None") or sections.get("Returns", "").strip()
