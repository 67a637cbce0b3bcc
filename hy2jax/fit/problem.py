"""What every part of a fit knows about it: the request, the instrument and the starting corrections."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hy2jax.fit.history.knots import Knots
from hy2jax.fit.request import Request
from hy2jax.level1b.landmap import land_map
from hy2jax.model.corrections import KEYS, Corrections, with_drift_epoch
from hy2jax.model.labels import Selection, with_room_for
from hy2jax.model.land import LandMap
from hy2jax.model.parameters import Instrument


@dataclass(frozen=True)
class Problem:
    """What stays the same through all of a fit's iterations."""

    request: Request
    instrument: Instrument
    start: Corrections
    size: tuple[float, float]  # the least and greatest standard deviation of the footprints, m
    has_surface: bool
    days: np.ndarray  # of the pulses, since 2000; a drift without an epoch counts from their middle
    calibration_shape: np.ndarray | None = None  # each slice's share of Pcal, in telemetry
    known: dict[str, float] = field(default_factory=dict)  # priors that the receiver's own powers have narrowed
    knots: Knots | None = None  # of an attitude history, if one is fitted

    def with_every_key(self, corrections: Corrections) -> Corrections:
        """Return the same corrections in one shape, whatever is free, so that all fits share their compiled code."""
        epoch = with_drift_epoch(self.start, self.days).drift_epoch_day
        return with_room_for(replace(corrections, drift_epoch_day=epoch), KEYS, self.instrument)

    @cached_property
    def every(self) -> Selection:
        """All parameters, in the order of a Jacobian's last axis."""
        held = self.with_every_key(self.start)
        shapes = {key: np.shape(getattr(held, key)) for key in KEYS}
        return Selection(tuple((key, n) for key in KEYS for n in (range(*shapes[key]) if shapes[key] else [None])))

    @cached_property
    def land(self) -> LandMap:
        """The land mask, blurred to suit the footprints."""
        return land_map(self.request.settings.land_mask, self.size)
