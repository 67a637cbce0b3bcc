"""A source file's pulses, from its frames or its cells, as the columns of Level 1A."""

import numpy as np

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.granule.plausible import bad_azimuths
from hy2jax.importer import mapping as schema
from hy2jax.importer.source import SourceFile
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.fills import is_usual_fill
from hy2jax.io.arrays.packing import check_decibels, from_decibels, in_decibels
from hy2jax.io.level1a import (
    REFERENCE,
    REFERENCE_ANGLES,
    TIME_PRECISION_S,
)
from hy2jax.io.timescales import NAT, SECOND

Arrays = dict[str, np.ndarray]
_NEAR_INCIDENCE = 5.0  # degrees


class Frames:
    """The pulses of a file as (frame, pulse), which is the shape of its measurement."""

    def __init__(self, source: SourceFile, plan: schema.Mapping) -> None:
        self.source, self.plan = source, plan
        self.kind = next(key for key in ("slice_power", "sigma0", "signal") if getattr(plan, key))
        entry = getattr(plan, self.kind)
        described = source.described(entry)
        self.values = netcdf.numbers(source.name, described, limits=True)
        self.in_decibels = in_decibels(described) if entry.decibels is None else entry.decibels
        if self.in_decibels:
            check_decibels(source.name, described, self.values)
        self.time = np.array(NAT)
        if plan.time:
            self.time = source.times(plan.time, max(TIME_PRECISION_S, plan.time.accuracy_s or 0))
        self.shape = self.values.shape[:-1] if self.kind == "slice_power" else self.values.shape
        if len(self.shape) not in (1, 2) and not (len(self.shape) == 3 and plan.has_views):  # (row, cell, view)
            raise InputError(
                source.name, f"'{entry.variable}' has the shape {self.values.shape}; pulses need one or two dimensions"
            )
        if self.time.ndim == 1 and len(self.shape) == 2 and len(self.time) == self.shape[1] != self.shape[0]:
            self.values, self.shape = self.values.swapaxes(0, 1), self.shape[::-1]
        limits.check(source.name, "pulses", int(np.prod(self.shape)), limits.PULSES)
        self.index = np.broadcast_to(np.arange(self.shape[-1]), self.shape)  # of each pulse in its frame

    def pulses(self) -> Arrays:
        plan, source = self.plan, self.source
        columns = {"time": self._pulse_times(plan.time)} if plan.time else {}
        if plan.antenna_azimuth:
            columns["antenna_azimuth"] = self._azimuths(plan.antenna_azimuth, columns["time"])
        columns[self.kind] = self._measurement()
        if plan.slice_power and plan.slice_power.reversed:
            columns[self.kind] = columns[self.kind][..., ::-1]
        numbers = [("agc_gain", plan.agc_gain, "dB"), ("doppler_command", plan.doppler_command, "Hz")]
        if own := plan.geolocation:
            entries = own.latitude, own.longitude, own.incidence, own.azimuth
            numbers += [(*pair, "degree") for pair in zip((*REFERENCE, *REFERENCE_ANGLES), entries, strict=True)]
        columns |= {
            name: self._spread(entry.variable, source.numbers(entry, unit)) for name, entry, unit in numbers if entry
        }
        if (look := columns.get(REFERENCE_ANGLES[1])) is not None:  # an offset may have taken it past a whole turn
            columns[REFERENCE_ANGLES[1]] = np.where((look > 360) & (look <= 720), look - 360, look)
        if plan.beam and plan.beam.incidence_deg:
            columns["beam"] = _nearest_beams(plan.beam.incidence_deg, columns["reference_incidence_angle"])
        elif plan.beam or plan.antenna_azimuth:
            columns["beam"] = self._codes(plan.beam or schema.Code(constant=0))
        columns |= {name: self._codes(entry) for name in ("pulse_type", "mode") if (entry := getattr(plan, name))}
        pulses = {name: values.reshape(-1, *values.shape[len(self.shape) :]) for name, values in columns.items()}
        are_cells = len(self.shape) == 3 or isinstance(getattr(plan, self.kind).index, list)
        if plan.has_views and are_cells:  # a cell need not have all its views
            absent = np.isnan(self.values).ravel() & np.isnan(pulses[REFERENCE_ANGLES[0]])
            return {name: values[~absent] for name, values in pulses.items()} if absent.any() else pulses
        return pulses

    def _spread(self, name: str, values: np.ndarray) -> np.ndarray:
        """A value for each pulse, from one for each pulse, each frame, each place in the frame, or the whole file."""
        if values.ndim and values.shape == self.shape[: values.ndim]:
            values = values.reshape(*values.shape, *[1] * (len(self.shape) - values.ndim))
        elif values.shape != self.shape and values.shape == self.shape[::-1]:
            values = values.T
        elif values.shape == (np.prod(self.shape),):
            values = values.reshape(self.shape)
        try:
            return np.broadcast_to(values, self.shape).copy()
        except ValueError as error:
            raise InputError(
                self.source.name, f"'{name}' has the shape {values.shape}, and the pulses {self.shape}"
            ) from error

    def _pulse_times(self, entry: schema.PulseTime) -> np.ndarray:
        per_frame = self.time.size < np.prod(self.shape)
        spaced = entry.pulse_interval_s is not None or entry.pulses_fill_frame
        if per_frame != spaced and self.shape[-1] > 1 and not (per_frame and entry.accuracy_s):
            need = "each frame, so the mapping needs" if per_frame else "each pulse, so the mapping must not give"
            keys = "'time.pulse_interval_s' or 'time.pulses_fill_frame'"
            keys += ", or else 'time.accuracy_s'" if per_frame and not self.plan.antenna_azimuth else ""
            raise InputError(self.source.name, f"'{entry.variable}' has a time for {need} {keys}")
        interval = self._frame_period(entry) / self.shape[-1] if entry.pulses_fill_frame else entry.pulse_interval_s
        time = self._spread(entry.variable, self.time)
        return np.where(time == NAT, NAT, time + np.rint(self.index * (interval or 0) * SECOND).astype(np.int64))

    def _frame_period(self, entry: schema.PulseTime) -> float:
        """The mean of the ordinary steps from frame to frame, in seconds. Rounded times would bias their median."""
        time = self.time.ravel()
        steps = np.diff(time)[(time[1:] != NAT) & (time[:-1] != NAT)] / SECOND
        if not (steps := np.abs(steps[steps != 0])).size:
            raise InputError(
                self.source.name,
                f"'{entry.variable}' has no two successive frames to take the pulses' interval from; "
                "give 'time.pulse_interval_s' in place of 'time.pulses_fill_frame'",
            )
        usual = np.quantile(steps, 0.25, method="lower")
        return float(steps[np.abs(steps - usual) <= 0.6 * usual].mean())

    def _azimuths(self, entry: schema.Azimuth, time: np.ndarray) -> np.ndarray:
        angle = (
            self._spread(entry.variable, self.source.numbers(entry, "degree"))
            if entry.variable
            else entry.start_deg or 0
        )
        if entry.variable and (fills := bad_azimuths(np.asarray(angle))) is not None:  # which the turn would disguise
            angle = np.where(fills, np.nan, angle)
        angle = np.asarray(angle, float) + self.index * (entry.step_deg or 0)
        if entry.rate_deg_per_s is not None and (known := time[time != NAT]).size:
            origin = time[..., :1] if entry.variable else known[0]  # a variable gives each frame's start
            angle = angle + np.where(time == NAT, np.nan, (time - origin) / SECOND * entry.rate_deg_per_s)
        return (entry.zero_deg + (angle if entry.sense == "clockwise" else -angle)) % 360

    def _codes(self, entry: schema.Code) -> np.ndarray:
        if entry.pattern is not None:
            index = self.index if entry.restart else np.arange(self.index.size).reshape(self.shape)
            return np.array(entry.pattern, np.int8)[index % len(entry.pattern)]
        if entry.constant is not None:
            return np.full(self.shape, entry.constant, np.int8)
        stored = self._spread(entry.variable, self.source.integers(entry.variable, entry.bits, entry.index))
        if entry.values is None:
            return np.where((stored >= 0) & (stored < 128), stored, -1).astype(np.int8)
        codes = np.full(self.shape, -1, np.int8)
        for value, code in entry.values.items():
            codes[stored == value] = code
        return codes

    def _measurement(self) -> np.ndarray:
        entry: schema.Measurement = getattr(self.plan, self.kind)
        values = from_decibels(self.values) if self.in_decibels else self.values.copy()
        if self.kind == "sigma0" and np.mean((values < -1) & ~is_usual_fill(values)) > 0.25:
            raise InputError(
                self.source.name, f"'{entry.variable}' is mostly below -1, so it is not linear; set 'decibels = true'"
            )
        if entry.negative:
            values[self._spread(entry.negative.variable, self.source.test(entry.negative))] *= -1
        for test in entry.invalid:
            values[self._spread(test.variable, self.source.test(test))] = np.nan
        return values


def _nearest_beams(usual_deg: list[float], incidence: np.ndarray) -> np.ndarray:
    """For each pulse, the beam whose usual incidence is nearest to its own; -1 if none is near."""
    apart = np.abs(incidence[..., None] - np.array(usual_deg, np.float32))
    return np.where(apart.min(axis=-1) <= _NEAR_INCIDENCE, apart.argmin(axis=-1), -1).astype(np.int8)
