"""Which nadir, rotation order and azimuth sense best reproduce a file's own geolocation."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Unpack

import jax
import numpy as np
from scipy.optimize import least_squares

from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.level1a import REFERENCE
from hy2jax.io.orbits.ephemeris import geodetic_to_earth_fixed
from hy2jax.level1b.inputs import Options, Settings, open_granule
from hy2jax.level1b.kernels import geolocate
from hy2jax.model.geolocation import Pulse, locate
from hy2jax.model.labels import select
from hy2jax.model.parameters import MODELS, NADIRS, ROTATION_ORDERS

_PULSES = 2048
_OFFSETS = ("roll_deg", "pitch_deg", "yaw_deg", "look_deg", "azimuth_deg", "time_s")
_ORDER_SHOWS = 5e-6  # the product of two angles, in radians, that moves a cell by about 5 m
_DIFFERENCE = 1e-3  # degrees or seconds


@dataclass(frozen=True)
class Convention:
    """One candidate. `azimuth_sense` is "as mapped" or "reversed"."""

    nadir: str
    rotation_order: str
    azimuth_sense: str
    model: str
    difference_m: float  # the median distance from the file's own cells
    residual_m: float  # the same, once constant pointing offsets are fitted away


@dataclass(frozen=True)
class ConventionCheck:
    ours: Convention  # the instrument's, as it is given
    ranked: list[Convention]  # best first
    undecided: list[str]  # what this granule cannot tell apart
    offsets: dict[str, float]  # the corrections that go with the best

    @property
    def best(self) -> Convention:
        return self.ranked[0]

    def __str__(self) -> str:
        best = self.best
        found = {
            "nadir": best.nadir,
            "rotation order": best.rotation_order,
            "azimuth sense": best.azimuth_sense,
            "model": best.model,
        }
        decided = [f"{key} {value}" for key, value in found.items() if key not in self.undecided]
        offsets = ", ".join(f"{label} {value:+.3f}" for label, value in self.offsets.items() if abs(value) >= 5e-4)
        lines = [
            f"The file's own geolocation differs from ours by a median {self.ours.difference_m:,.0f} m.",
            f"Best match: {', '.join(decided) or 'none stands out'}.",
            f"It leaves {best.residual_m:,.0f} m after constant offsets ({offsets or 'none'}).",
        ]
        if self.undecided:
            lines.append(f"This granule cannot decide: {', '.join(self.undecided)}. Keep what you have for those.")
        return "\n".join(lines)


def check_conventions(
    granule: netcdf.Source,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    **options: Unpack[Options],
) -> ConventionCheck:
    """Compare the geolocation that `import_granule` kept with ours, under every convention.

    A producer's own pointing offsets would hide the convention, so candidates are ranked by what remains when
    constant offsets are fitted away.

    Args:
        granule: A Level 1A file or dataset with `reference_latitude` and `reference_longitude`.
        instrument: As in `process`.
        corrections: As in `process`.
        **options: As in `process`. The file's cells are taken to lie on the granule's surface, or on `surface`.

    Returns:
        The candidates, best first, with the offsets that go with the best. It prints as a short report.
    """
    settings = Settings(**options)
    with (
        netcdf.opened(granule) as dataset,
        open_granule(dataset, instrument, corrections, replace(settings, model="full")) as data,
    ):
        theirs = [netcdf.numbers(data.source, netcdf.require(dataset, name)) for name in REFERENCE]
    if data.level1a.is_located:
        raise InputError(data.source, "has no 'antenna_azimuth': its rays follow its places under any convention")
    latitude, longitude = (values if data.order is None else values[data.order] for values in theirs)
    places = geodetic_to_earth_fixed(latitude, longitude, np.zeros(len(latitude)))
    usable = np.flatnonzero(data.usable & np.isfinite(places).all(axis=1))
    if len(usable) < 20:
        raise InputError(
            data.source, f"has {len(usable)} usable pulses with a geolocation of their own; the check needs 20"
        )
    index = np.random.default_rng(0).choice(usable, _PULSES)
    sensor, pulses, runtime = data.instrument, data.pulses(index), settings.runtime
    places = places[index]
    if data.surface is not None:  # the file's cells are taken to lie as high as ours
        height = np.nan_to_num(geolocate(data, runtime, settings.model)["height"][index].astype(float))
        places = geodetic_to_earth_fixed(latitude[index], longitude[index], height)
    with runtime.scope():
        surface = jax.device_put(data.surface)
    free = select(_OFFSETS, sensor, data.corrections)
    reversed_pulses = pulses._replace(azimuth=-pulses.azimuth, spin_rate=-pulses.spin_rate)
    # The order of rotations shows only where two angles are large.
    angles = np.sort(np.abs(np.sin(data.track.state[pulses.knot, 0, 6:])), axis=1)
    orders = ROTATION_ORDERS if np.median(angles[:, 1] * angles[:, 2]) > _ORDER_SHOWS else (sensor.rotation_order,)
    models = sorted(MODELS if sensor.radar else [settings.model], key=lambda model: model != settings.model)
    nadirs = sorted(NADIRS, key=lambda nadir: nadir != sensor.nadir)

    def candidate(nadir: str, order: str, sense: str, model: str) -> tuple[Convention, np.ndarray]:
        own = pulses if sense == "as mapped" else reversed_pulses
        variant = replace(sensor.unnamed(), nadir=nadir, rotation_order=order)

        def offsets(shift: np.ndarray) -> np.ndarray:
            with runtime.scope():
                shifted = free.shifted(variant, data.corrections, shift)
                return np.asarray(runtime.compile(_cells, model=model)(*shifted, data.track, own, surface)) - places

        start = offsets(shift := np.zeros(len(free)))
        jacobian = np.stack([offsets(step) - start for step in np.eye(len(free)) * _DIFFERENCE], axis=-1) / _DIFFERENCE
        residual = start
        for _ in range(2):  # the first fit shows better which cells are wild
            shift = _fitted(offsets, jacobian, shift, np.linalg.norm(residual, axis=1))
            residual = offsets(shift)
        medians = (float(np.median(np.linalg.norm(values, axis=1))) for values in (start, residual))
        return Convention(nadir, order, sense, model, *medians), shift

    tried = [
        candidate(*choice) for choice in product(nadirs, [sensor.rotation_order], ("as mapped", "reversed"), models)
    ]
    lead = min((item for item, _ in tried), key=lambda item: item.residual_m)
    others = [order for order in orders if order != sensor.rotation_order]
    tried += [candidate(nadir, order, lead.azimuth_sense, settings.model) for nadir, order in product(nadirs, others)]
    least = min(item.residual_m for item, _ in tried)
    tied = [(item, shift) for item, shift in tried if item.residual_m <= 1.1 * least + 1]
    # Flight time looks like an azimuth offset, so among equals the one that needs no offsets comes first.
    plain = [pair for pair in tied if pair[0].difference_m <= 2 * least + 1] or tied
    best, shift = plain[0]
    names = {"nadir": "nadir", "rotation_order": "rotation order", "azimuth_sense": "azimuth sense", "model": "model"}
    undecided = [name for key, name in names.items() if len({getattr(item, key) for item, _ in plain}) > 1]
    undecided += [name for name, choices in (("rotation order", orders), ("model", models)) if len(choices) == 1]
    ranked = sorted((item for item, _ in tried), key=lambda item: (item is not best, item.residual_m))
    return ConventionCheck(tried[0][0], ranked, undecided, dict(zip(free.labels, shift.tolist(), strict=True)))


def _fitted(offsets: Any, jacobian: np.ndarray, start: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The shift that minimises `offsets(shift)` over the cells whose `distance` is not wild."""
    close = distance <= 5 * np.median(distance)
    rows = jacobian[close].reshape(-1, len(start))
    ridge = np.eye(len(start)) * np.sqrt(1e-7 * np.mean(rows**2) * len(rows))  # shares out offsets that are the same
    slopes = np.vstack([rows, ridge])
    return least_squares(
        lambda shift: np.append(offsets(shift)[close], ridge @ shift), start, lambda _: slopes, (-3, 3), max_nfev=4
    ).x


def _cells(instrument: Any, corrections: Any, track: Any, pulses: Pulse, surface: Any, model: str) -> jax.Array:
    return jax.vmap(partial(locate, instrument, corrections, track, model=model, surface=surface))(
        pulses
    ).point.stacked()
