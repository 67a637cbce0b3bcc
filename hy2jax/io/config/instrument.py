"""Instrument files."""

import re
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hy2jax import limits
from hy2jax.errors import InputError, suggest
from hy2jax.io.atomic import PathLike
from hy2jax.io.paths import local
from hy2jax.io.text.settings import Number, Numbers, Schema, Whole, parse_toml, read_toml, validated
from hy2jax.model.corrections import KEYS
from hy2jax.model.parameters import CONE, Beams, Instrument, Radar

BUILT_IN = ("HY-2A", "HY-2B", "HY-2C", "HY-2D")
DATA = Path(__file__).parents[2] / "data"
POLARIZATIONS = ("unknown", "HH", "VV", "HV", "VH", "H", "V")
_RADAR_KEYS = ("gain_db", "reference_range_m")  # of a beam
_WIDTH_KEYS = ("beamwidth_elevation_deg", "beamwidth_azimuth_deg")
BEAM_KEYS = ("look_deg", "azimuth_deg", "gain_db", *_WIDTH_KEYS, "reference_range_m")

InstrumentLike = Instrument | PathLike
_Decibels = Annotated[Number, Field(ge=-250, le=250)]
_Width = Annotated[Number, Field(ge=0.01, le=20)]
_Frequency = Annotated[Number, Field(ge=1e8, le=1e12)]
_Duration = Annotated[Number, Field(ge=1e-8, le=0.1)]
_UPPER = BeforeValidator(lambda value: str(value).strip().upper())
_LOWER = BeforeValidator(lambda value: str(value).strip().lower())


class _Radar(Schema):
    frequency_hz: _Frequency
    pulse_width_s: _Duration
    gate_width_s: _Duration | None = None
    prf_hz: Annotated[Number, Field(ge=1, le=1e5)]
    chirp_rate_hz_per_s: Annotated[Number, Field(ge=-1e15, le=1e15)]
    slice_count: Annotated[Whole, Field(ge=1, le=limits.SLICES)]
    slice_width_hz: Annotated[Number, Field(ge=1e3, le=1e10)]
    slices_summed: Annotated[Whole, Field(ge=1)]
    waveguide_loss_db: _Decibels
    loop_loss_db: _Decibels
    zenith_attenuation_db: Annotated[Number, Field(ge=0, le=20)]
    transmit_power_w: Annotated[Number, Field(gt=0, le=1e7)] = Radar.transmit_power_w
    noise_temperature_k: Annotated[Number, Field(ge=1, le=1e7)] = Radar.noise_temperature_k

    @model_validator(mode="after")
    def _window_fits(self) -> Self:
        if self.slices_summed > self.slice_count:
            raise ValueError("slices_summed is more than slice_count")
        return self


class _Beam(Schema):
    name: str = ""
    polarization: Annotated[Literal["", "HH", "VV", "HV", "VH", "H", "V"], _UPPER] = ""
    look_deg: Annotated[Number, Field(ge=0, le=180)]
    azimuth_deg: Annotated[Number, Field(ge=-360, le=360)] = 0.0
    gain_db: Annotated[Number, Field(ge=-20, le=80)] | None = None
    beamwidth_elevation_deg: _Width | None = None
    beamwidth_azimuth_deg: _Width | None = None
    footprint_km: Annotated[Number, Field(ge=1, le=300)] | None = None
    reference_range_m: Annotated[Number, Field(ge=5e4, le=5e7)] | None = None
    pattern: str = ""


class _Instrument(Schema):
    name: str = ""
    nadir: Annotated[Literal["geocentric", "geodetic"], _LOWER] = "geocentric"
    rotation_order: Annotated[Literal["123", "132", "213", "231", "312", "321"], _LOWER] = "213"
    scan: Annotated[Literal["cone", "fixed"], _LOWER] = "cone"
    frequency_hz: _Frequency | None = None
    assumed: list[str] = []
    radar: _Radar | None = None
    priors: dict[str, Numbers] = {}
    beams: Annotated[list[_Beam], Field(min_length=1, max_length=limits.BEAMS)]

    @model_validator(mode="after")
    def _radar_beams_are_complete(self) -> Self:
        for index, beam in enumerate(self.beams):
            for key in _RADAR_KEYS:
                if self.radar and getattr(beam, key) is None:
                    raise ValueError(f"the key 'beams[{index}].{key}' is missing, and a radar needs it")
        return self

    @model_validator(mode="after")
    def _footprints_have_one_size(self) -> Self:
        in_km = any(beam.footprint_km for beam in self.beams)
        for index, beam in enumerate(self.beams):
            if in_km and (self.radar or beam.pattern or any(getattr(beam, key) for key in _WIDTH_KEYS)):
                raise ValueError("'footprint_km' takes the place of beamwidths and patterns, which a [radar] needs")
            for key in ("footprint_km",) if in_km else _WIDTH_KEYS:
                if getattr(beam, key) is None:
                    raise ValueError(f"the key 'beams[{index}].{key}' is missing")
        return self

    @model_validator(mode="after")
    def _one_frequency(self) -> Self:
        if self.radar and self.frequency_hz:
            raise ValueError("give 'frequency_hz' in [radar] alone")
        return self

    @model_validator(mode="after")
    def _priors_are_known(self) -> Self:
        for key, deviations in self.priors.items():
            if key not in KEYS:
                raise ValueError(f"unknown key 'priors.{key}'; {suggest(key, KEYS)}")
            most = len(self.beams) if KEYS[key].shape == "beam" else 1
            if len(deviations) not in (1, most) or min(deviations) < 0:
                raise ValueError(f"'priors.{key}' needs one standard deviation, or one for each beam; none negative")
        return self


def load_instrument(source: InstrumentLike) -> Instrument:
    """Read and check an instrument.

    Args:
        source: A built-in name ("HY-2A" to "HY-2D"), a TOML file, or an `Instrument`, which is returned as it is.

    Returns:
        The instrument, as a pytree.
    """
    if isinstance(source, Instrument):
        return source
    if not local(source).is_file():
        if name := built_in_name(source):
            return _built_in(name)
        if not Path(source).suffix:
            raise InputError(source, f"is neither a file nor a built-in instrument; {suggest(str(source), BUILT_IN)}")
    return instrument_from_table(read_toml(source), local(source))


def built_in_name(name: object) -> str | None:
    """The built-in instrument that a name such as "hy2b" or "HAIYANG-2B" means."""
    match = re.fullmatch(r"(?:hy|haiyang)2([a-d])", re.sub(r"[\s_\-]", "", str(name)).lower())
    return match and f"HY-2{match[1].upper()}"


def instrument_table(instrument: Instrument) -> dict[str, Any]:
    """An instrument as the content of its TOML file."""
    beams = instrument.beams
    table: dict[str, Any] = {key: getattr(instrument, key) for key in ("name", "nadir", "rotation_order", "assumed")}
    table |= {"scan": instrument.scan} if instrument.scan != CONE else {}
    table |= {"frequency_hz": instrument.frequency_hz} if instrument.frequency_hz else {}
    if radar := instrument.radar:
        values = {item.name: getattr(radar, item.name) for item in fields(radar)}
        table["radar"] = {  # but for the optional keys that are as by default
            key: np.asarray(value).item() for key, value in values.items() if value != _Radar.model_fields[key].default
        }
    if instrument.priors:
        table["priors"] = {key: list(deviations) for key, deviations in instrument.priors}
    keys = [key for key in BEAM_KEYS if radar or key not in _RADAR_KEYS]
    if beams.footprint_km is not None:
        keys = [*(key for key in keys if key not in _WIDTH_KEYS), "footprint_km"]
    texts = {"name": beams.names, "polarization": beams.polarizations, "pattern": beams.pattern_files}
    table["beams"] = [
        {key: words[index] for key, words in texts.items() if words and words[index]}
        | {key: float(getattr(beams, key)[index]) for key in keys}
        for index in range(instrument.beam_count)
    ]
    return table


@cache
def _built_in(name: str) -> Instrument:
    return load_instrument(DATA / "instruments" / f"{name.replace('-', '').lower()}.toml")


def instrument_from_text(text: str, carrier: str) -> Instrument:
    """The instrument whose TOML a granule carries in an attribute."""
    return instrument_from_table(parse_toml(text, carrier), Path(carrier))


def instrument_from_table(table: dict[str, Any], path: Path) -> Instrument:
    """An instrument from the content of the file at `path`, to which the paths of its patterns are relative."""
    file = validated(_Instrument, table, path)
    keys = (*BEAM_KEYS, "footprint_km") if file.beams[0].footprint_km else BEAM_KEYS
    columns = {key: np.array([getattr(beam, key) or 0.0 for beam in file.beams]) for key in keys}
    for column in columns.values():
        column.flags.writeable = False
    files = tuple(str((path.parent / local(beam.pattern)).resolve()) if beam.pattern else "" for beam in file.beams)
    patterns = None
    if any(files):
        from hy2jax.io.config.pattern import read_patterns

        patterns = read_patterns(files, columns)
    beams = Beams(
        **columns,
        patterns=patterns,
        names=tuple(beam.name or f"beam{index}" for index, beam in enumerate(file.beams)),
        polarizations=tuple(beam.polarization for beam in file.beams),
        pattern_files=files,
    )
    radar = Radar(**file.radar.model_dump()) if file.radar else None
    priors = tuple((key, tuple(deviations)) for key, deviations in file.priors.items())
    frames = file.nadir, file.rotation_order
    return Instrument(
        beams, radar, file.name or path.stem, *frames, tuple(file.assumed), priors, file.scan, file.frequency_hz
    )
