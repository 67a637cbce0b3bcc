"""The global attributes that say where a product came from, and how to make it again."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import tomli_w

from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import corrections_table
from hy2jax.io.config.instrument import instrument_table
from hy2jax.level1b.inputs import Settings
from hy2jax.model.corrections import Corrections, reading_of
from hy2jax.model.parameters import Instrument

_CREDITS = ("institution", "project", "license", "acknowledgement", "naming_authority", "comment")


def lineage(given: Mapping[str, Any], step: str) -> dict[str, Any]:
    """The global attributes that a product takes from its input's: the credits, and the history with `step` added."""
    credits = {
        key: value for key, value in given.items() if key in _CREDITS or key.startswith(("creator_", "publisher_"))
    }
    history = "\n".join(filter(None, [str(given.get("history", "")), f"hy2jax {_version()} {step}"]))
    return credits | {"history": history, "hy2jax_version": _version()}


def model_attributes(instrument: Instrument, corrections: Corrections, settings: Settings) -> dict[str, Any]:
    """The global attributes that name the model and the precision, with the instrument and corrections as TOML text."""
    return {
        "hy2jax_model": settings.model,
        "hy2jax_precision": settings.precision,
        "hy2jax_instrument": tomli_w.dumps(instrument_table(instrument)),
        "hy2jax_corrections": tomli_w.dumps(corrections_table(corrections, ("roll_deg",))),
    }


def run_attributes(granule: Granule, settings: Settings) -> dict[str, Any]:
    """The global attributes that are enough to repeat the run."""
    reading = reading_of(granule.corrections)
    used = settings if granule.instrument.radar else replace(settings, attenuation=None)
    return {
        **model_attributes(granule.instrument, granule.corrections, settings),
        **{f"hy2jax_{key.removeprefix('built_in_')}": netcdf.source_name(item) for key, item in used.files.items()},
        "hy2jax_surface": netcdf.source_name(granule.surface_source),
        **({"hy2jax_surface_datum": settings.surface_datum} if settings.surface_datum else {}),
        **({"sigma0_from": reading} if reading and not granule.level1a.read_power else {}),
        **({"hy2jax_time_scale": settings.time_scale} if settings.time_scale else {}),
    }


@cache
def _version() -> str:
    return version("hy2jax")
