"""The mapping file's schema. docs/importing.md describes every key."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hy2jax import limits
from hy2jax.errors import InputError, suggest
from hy2jax.io.atomic import PathLike
from hy2jax.io.config.instrument import DATA
from hy2jax.io.level1a import ROUGHEST_TIME_S
from hy2jax.io.text.settings import Number, Schema, Whole, listed, read_toml, validated

SHIPPED = {path.stem: path for path in sorted((DATA / "mappings").glob("*.toml"))}
_NumberOrName = Annotated[Number | str, Field(union_mode="left_to_right")]
_Bit = Annotated[Whole, Field(ge=0, le=62)]
_Code = Annotated[Whole, Field(ge=0, le=127)]
_Incidence = Annotated[Number, Field(ge=0, lt=90)]
_Bits = Annotated[list[_Bit], BeforeValidator(listed), Field(min_length=1, max_length=62)]


_Place = Annotated[Whole, Field(ge=0)]
_Index = _Place | Annotated[list[_Place], Field(min_length=1, max_length=limits.BEAMS)] | None  # of the last dimension


class _Named(Schema):
    """A table that may be written as its variable's name alone."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"variable": value} if isinstance(value, str) else value


class Variable(_Named):
    """Numbers: `stored * scale + offset`. Each of scale, offset and fill is a number, or an attribute's name."""

    variable: str = ""
    scale: _NumberOrName | None = None
    offset: _NumberOrName | None = None
    fill: Annotated[list[_NumberOrName], BeforeValidator(listed)] = []
    offset_first: bool | None = None  # `(stored - offset) * scale`; by default, only for HDF4's own attributes
    units: str | None = None
    index: _Index = None


class Signed(Variable):
    """A variable whose sign is a convention."""

    negate: bool = False  # once it is unpacked


class Test(_Named):
    """True where any of `bits` is set, or the value is `at_least`; with neither, where it is not zero."""

    variable: str
    bits: _Bits | None = None
    at_least: Number | None = None
    index: _Index = None

    @model_validator(mode="before")
    @classmethod
    def _one_bit(cls, value: Any) -> Any:
        return (
            {"bits" if key == "bit" else key: item for key, item in value.items()} if isinstance(value, dict) else value
        )


class Time(Variable):
    format: str | None = None  # for text that does not give the year first
    time_scale: Annotated[Literal["UTC", "GPS", "TAI"], BeforeValidator(lambda v: str(v).upper())] | None = None
    delay_s: Annotated[Number, Field(ge=-1e6, le=1e6)] = 0.0
    plus: Annotated[list[Variable], BeforeValidator(listed), Field(max_length=8)] = []  # durations to add

    @model_validator(mode="before")
    @classmethod
    def _from_parts(cls, value: Any) -> Any:
        """`variable = ["day", "ms"]` is the first, plus the rest. `units` may then be a list too."""
        table = {"variable": value} if isinstance(value, list) else value
        if not isinstance(table, dict) or not isinstance(names := table.get("variable"), list) or not names:
            return value
        parts = [name if isinstance(name, dict) else {"variable": name} for name in names]
        if isinstance(units := table.get("units"), list):
            if len(units) != len(parts):
                raise ValueError("give one of 'units' for each of 'variable'")
            parts = [part | {"units": unit} for part, unit in zip(parts, units, strict=True)]
        return table | parts[0] | {"plus": parts[1:]}


class PulseTime(Time):
    pulse_interval_s: Annotated[Number, Field(gt=0, le=100)] | None = None
    pulses_fill_frame: bool = False  # the interval is then the frames' own, over their number of pulses
    accuracy_s: Annotated[Number, Field(gt=0, le=ROUGHEST_TIME_S)] | None = None

    @model_validator(mode="after")
    def _one_interval(self) -> Self:
        if self.pulses_fill_frame and self.pulse_interval_s is not None:
            raise ValueError("give 'pulse_interval_s' or 'pulses_fill_frame', not both")
        return self


class Code(_Named):
    """A small whole number for each pulse: from a variable or its bits, from a repeating pattern, or a constant."""

    variable: str = ""
    bits: _Bits | None = None
    values: dict[int, _Code] | None = None
    pattern: Annotated[list[_Code], Field(min_length=1)] | None = None
    restart: bool = True  # whether the pattern starts again with each frame
    constant: _Code | None = None
    index: _Index = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [bool(self.variable), self.pattern is not None, self.constant is not None].count(True) != 1:
            raise ValueError("give exactly one of 'variable', 'pattern' and 'constant'")
        return self


class Beam(Code):
    """A code; or else the beam whose usual incidence is nearest to the pulse's."""

    incidence_deg: Annotated[list[_Incidence], Field(min_length=1, max_length=limits.BEAMS)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [self.variable or None, self.pattern, self.constant, self.incidence_deg].count(None) != 3:
            raise ValueError("give exactly one of 'variable', 'pattern', 'constant' and 'incidence_deg'")
        if self.incidence_deg and len(set(self.incidence_deg)) < len(self.incidence_deg):
            raise ValueError("'incidence_deg' must differ from beam to beam")
        return self


class Azimuth(Variable):
    """`zero_deg` plus or minus: a variable or `start_deg`, and a step for each pulse or a rate in time."""

    zero_deg: Number = 0.0
    sense: Literal["clockwise", "counterclockwise"] = "clockwise"
    start_deg: Number | None = None
    step_deg: Number | None = None
    rate_deg_per_s: Number | None = None

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        laws = (self.step_deg is not None) + (self.rate_deg_per_s is not None)
        if bool(self.variable) == (self.start_deg is not None) or laws > 1 or (not self.variable and not laws):
            raise ValueError("give 'variable', or 'start_deg' with one of 'step_deg' and 'rate_deg_per_s'")
        return self


class Measurement(Variable):
    decibels: bool | None = None  # by default, what the units say
    negative: Test | None = None
    invalid: Annotated[list[Test], BeforeValidator(listed)] = []


class SlicePower(Measurement):
    reversed: bool = False  # the file has the highest frequency first


class Ephemeris(Schema):
    time: Time | None = None  # by default, the frames'
    position: Variable | None = None
    x: Variable | None = None
    y: Variable | None = None
    z: Variable | None = None
    latitude: Variable | None = None
    longitude: Variable | None = None
    height: Variable | None = None
    velocity: Variable | None = None
    vx: Variable | None = None
    vy: Variable | None = None
    vz: Variable | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        given = {key for key, value in self if value is not None} - {"time"}
        rates = given & {"velocity", "vx", "vy", "vz"}
        track = {"latitude", "longitude"}
        if given != track and given - rates not in ({"position"}, {"x", "y", "z"}, track | {"height"}):
            raise ValueError("give 'position'; or 'x', 'y' and 'z'; or 'latitude', 'longitude' and 'height'")
        if rates not in (set(), {"velocity"}, {"vx", "vy", "vz"}):
            raise ValueError("give 'velocity'; or 'vx', 'vy' and 'vz'; or neither")
        return self


class Attitude(Schema):
    time: Time | None = None
    roll: Signed
    pitch: Signed
    yaw: Signed


class Geolocation(Schema):
    latitude: Variable
    longitude: Variable
    incidence: Variable | None = None
    azimuth: Variable | None = None  # of the look, clockwise from north


class Platform(Schema):
    """The platform's name for each code that a variable may hold."""

    variable: str
    values: dict[int, str]


class Mapping(Schema):
    description: str = ""
    warning: str = ""  # shown whenever the mapping is used
    platform: str | Platform | None = None
    instrument: dict[str, Any] | str | None = None
    footprint_km: Variable | None = None  # a length in the file, in place of that of each of the instrument's beams
    surface: str | None = None  # what the file's own cells lie on, and so the default of `--surface`
    sigma0_from: str | None = None
    group: str = ""
    time: PulseTime | None = None
    beam: Beam | None = None  # by default 0; but in a located granule, the beam with the nearest look angle
    pulse_type: Code | None = None
    mode: Code | None = None
    antenna_azimuth: Azimuth | None = None  # without it, the granule is a located one
    slice_power: SlicePower | None = None
    agc_gain: Variable | None = None
    doppler_command: Signed | None = None
    sigma0: Measurement | None = None
    signal: Measurement | None = None
    ephemeris: Ephemeris | None = None
    attitude: Attitude | None = None
    geolocation: Geolocation | None = None

    @property
    def has_views(self) -> bool:
        """Whether the file is to give a located granule with all that its orbit can be found from."""
        own = self.geolocation
        return bool(self.time and own and own.incidence and own.azimuth and not self.antenna_azimuth)

    @model_validator(mode="after")
    def _one_measurement(self) -> Self:
        if sum(item is not None for item in (self.slice_power, self.sigma0, self.signal)) != 1:
            raise ValueError("give exactly one of 'slice_power', 'sigma0' and 'signal'")
        if (self.slice_power is None) != (self.agc_gain is None):
            raise ValueError("'slice_power' and 'agc_gain' go together")
        return self

    @model_validator(mode="after")
    def _rays_are_known(self) -> Self:
        if self.antenna_azimuth is None and self.slice_power:
            raise ValueError("the key 'antenna_azimuth' is missing, and 'slice_power' needs it")
        if self.antenna_azimuth is None and self.geolocation is None:
            raise ValueError("the key 'antenna_azimuth' is missing; give it, or the file's own places in [geolocation]")
        if self.time is None and (self.antenna_azimuth or self.ephemeris or self.attitude):
            raise ValueError("the key 'time' is missing; only a mapping of places alone can do without it")
        if self.time and self.time.accuracy_s and self.antenna_azimuth:
            raise ValueError("'time.accuracy_s' is for a located granule, so leave out 'antenna_azimuth'")
        return self

    @model_validator(mode="after")
    def _incidence_is_there(self) -> Self:
        needs = {
            "'beam.incidence_deg'": self.beam and self.beam.incidence_deg,
            "an [ephemeris] with no 'height'": self.ephemeris and self.ephemeris.latitude and not self.ephemeris.height,
        }
        for what, needed in needs.items():
            if needed and not (self.geolocation and self.geolocation.incidence):
                raise ValueError(f"{what} needs 'geolocation.incidence'")
        return self


def load_mapping(source: PathLike) -> tuple[Mapping, Path]:
    """A mapping file, or a shipped one by name; and its path."""
    path = Path(source)
    if not path.is_file() and path.name == str(source) and path.stem.lower() in SHIPPED:
        path = SHIPPED[path.stem.lower()]
    if not path.exists() and not path.suffix:
        raise InputError(source, f"is neither a file nor a shipped mapping; {suggest(str(source), SHIPPED)}")
    return validated(Mapping, read_toml(path), path), path
