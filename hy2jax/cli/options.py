"""The options that several commands share."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hy2jax.cli.console import noting_once
from hy2jax.errors import InputError

_INSTRUMENT, _NAVIGATION, _EARTH, _COMPUTING = "Instrument", "Orbit and attitude", "The Earth", "Computing"
Granules = Annotated[list[Path], Argument(metavar="L1A...", help="Level 1A files, folders or quoted glob patterns.")]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="Start this many local Dask workers: one for each GPU.", rich_help_panel=_COMPUTING),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use an existing Dask scheduler.", rich_help_panel=_COMPUTING)
]
BBOX = "WEST,SOUTH,EAST,NORTH"
Bbox = Annotated[str | None, Option(metavar=BBOX, help="The part of the Earth to show, in degrees.")]
Uncertainty = Annotated[Path | None, Option(metavar="FILE", help="A fit's TOML file, or a TOML table of tolerances.")]

_SHARED: dict[str, tuple[Any, str, str, str]] = {
    "instrument": (
        str,
        "NAME|FILE",
        "HY-2A to HY-2D, or a TOML file. By default, what the granule names.",
        _INSTRUMENT,
    ),
    "corrections": (list[Path], "FILE", "A TOML file of corrections, such as a fit writes. Repeatable.", _INSTRUMENT),
    "model": (str, "full|paper", "`full` (the default) follows the antenna during the pulse's flight.", _INSTRUMENT),
    "ephemeris": (Path, "FILE", "An SP3, OEM, TLE, OMM, CSV or netCDF orbit, in place of the granule's.", _NAVIGATION),
    "attitude": (Path, "FILE", "A CSV of angles or quaternions, in place of the granule's.", _NAVIGATION),
    "time_scale": (str, "UTC|GPS|TAI", "Of CSV times whose header states none. UTC by default.", _NAVIGATION),
    "attenuation": (str, "climatology|FILE", "Zenith attenuation by place, in place of the constant.", _EARTH),
    "land_mask": (Path, "FILE", "A netCDF or GeoTIFF land mask, in place of the built-in one.", _EARTH),
    "surface": (
        str,
        "NAME|FILE",
        "`ellipsoid`, `earth` (terrain and geoid), or a netCDF or GeoTIFF grid of heights.",
        _EARTH,
    ),
    "surface_datum": (str, "ellipsoid|geoid", "What a grid's heights are above, if it does not say.", _EARTH),
    "device": (str, "cpu|gpu|gpu:N", "By default, all local devices that JAX finds.", _COMPUTING),
    "precision": (str, "float64|float32", "float32 suits cards that are slow in float64.", _COMPUTING),
    "block_size": (int, "PULSES", "How many pulses are computed at a time.", _COMPUTING),
}


def output_option(meaning: str, form: str = "FILE|FOLDER") -> Any:
    return Option("--output", "-o", metavar=form, help=meaning)


def panel(title: str) -> Callable[..., Any]:
    """Gives `option(form, meaning)`, for options that the help shows together under this title."""
    return lambda form, meaning, **checks: Option(metavar=form, help=meaning, rich_help_panel=title, **checks)


def reads_granules(*without: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the shared options but those named. Its `**shared` gets the ones that the user set."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def with_options(**given: Any) -> None:
            with noting_once():
                command(**{key: value for key, value in given.items() if value not in (None, []) or key not in _SHARED})

        own = [item for item in inspect.signature(command).parameters.values() if item.kind is not item.VAR_KEYWORD]
        added = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=Option(None, f"--{name.replace('_', '-')}", metavar=form, help=meaning, rich_help_panel=title),
                annotation=kind | None,
            )
            for name, (kind, form, meaning, title) in _SHARED.items()
            if name not in without
        ]
        with_options.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        with_options.__annotations__ = {item.name: item.annotation for item in (*own, *added)}
        return with_options

    return decorate


def numbers(option: str, text: str, form: str, separator: str = ",") -> Any:
    """The numbers in an option's value, which has the `form` "LAT,LON", say."""
    try:
        values = tuple(float(word) for word in text.split(separator))
    except ValueError:
        values = ()
    if len(values) != form.count(separator) + 1 or not all(abs(value) < 1e300 for value in values):
        raise InputError(option, f"'{text}' is not of the form {form}")
    return values
