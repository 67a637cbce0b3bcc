"""Where a pulse lands."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hy2jax.model import ellipsoid
from hy2jax.model.corrections import Corrections
from hy2jax.model.frames import Frame, beam_frame
from hy2jax.model.harmonics import has_terms, series
from hy2jax.model.numerics.fastmath import Value, arctan2, safe_sqrt, sincos
from hy2jax.model.numerics.fusion import fusion_barrier, with_fusion_barrier
from hy2jax.model.parameters import SPEED_OF_LIGHT, Beam, Instrument, is_full, of_beam, radar_of, true_beam
from hy2jax.model.records import Extended
from hy2jax.model.shapes import IndexPerPulse, PerPulse, TruthPerPulse
from hy2jax.model.surface import Surface, intersect
from hy2jax.model.track import SERIES_REACH_S, Pose, PoseAt, Track, pose_at
from hy2jax.model.vector import Vector


class _Pulse(NamedTuple):
    knot: IndexPerPulse  # into the track
    offset: PerPulse  # seconds after that knot
    beam: IndexPerPulse
    azimuth: PerPulse  # of the antenna at the time tag, rad, clockwise from ahead as seen from above
    spin_rate: PerPulse  # rad/s; negative for HY-2, which spins counter-clockwise
    valid: TruthPerPulse = True
    doppler_command: PerPulse | None = None  # Hz; None or NaN where there is none
    zenith_attenuation_db: PerPulse | None = None  # in place of the instrument's constant


class Pulse(Extended, _Pulse):  # type: ignore[misc]
    """One pulse, or a batch of them. A bad pulse holds harmless stand-ins, and `valid` is false.

    A located granule's pulses also have a `look_offset`. It is no part of the tuple, so slice them with `jax.tree.map`.
    """

    look_offset: PerPulse | None = None  # of this pulse's nominal ray from its beam's look angle, rad


class _Geometry(NamedTuple):
    point: Vector
    normal: Vector
    slant_range: PerPulse
    valid: TruthPerPulse  # the pulse is valid and its ray meets the surface at a sure place
    axes: Frame  # of the beam: elevation, azimuth, boresight
    scan_azimuth: PerPulse  # of the beam, about the antenna's spin axis
    pose: Pose
    beam: Beam


class Cell(Extended, _Geometry):  # type: ignore[misc]
    """Where the boresight meets the ground, and the geometry at that moment. Angles are in radians."""

    height: PerPulse = 0.0  # above the ellipsoid, m
    off_surface: TruthPerPulse = False  # the ray meets the Earth, but grazes a ridge or lands where there is no height

    @property
    def latitude(self) -> PerPulse:
        return ellipsoid.latitude_longitude(self.normal)[0]

    @property
    def longitude(self) -> PerPulse:
        return ellipsoid.latitude_longitude(self.normal)[1]

    @property
    @with_fusion_barrier
    def cos_incidence(self) -> PerPulse:
        """Eq. 11. A ray that misses counts as vertical."""
        return jnp.where(self.valid, -self.normal.dot(self.axes.z), 1)

    @property
    def incidence(self) -> PerPulse:
        """Eq. 11, as an arctangent, which stays accurate and differentiable at nadir."""
        horizontal = self.normal.cross(self.axes.z)
        return arctan2(safe_sqrt(horizontal.dot(horizontal)), self.cos_incidence)

    @property
    def azimuth(self) -> PerPulse:
        """The look direction on the ground, clockwise from north, from 0 to 2 pi."""
        angle = arctan2(*ellipsoid.east_north(self.normal, self.axes.z))
        return jnp.where(angle < 0, angle + 2 * np.pi, angle)


def locate(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    pulse: Pulse,
    model: str = "full",
    pose: PoseAt | None = None,
    surface: Surface | None = None,
) -> Cell:
    """The cell of one pulse.

    `paper` aims at the time tag. `full` aims when the middle of the pulse meets the ground, which takes two passes:
    the first, timed by the reference range, finds the range and height that time the second.

    Args:
        instrument: The nominal instrument.
        corrections: What to add to its values and to the reported ones.
        track: The granule's orbit and attitude.
        pulse: One pulse; use `jax.vmap` for many.
        model: "full" or "paper".
        pose: A function of time that replaces the track's own interpolation. `map_rows` passes one.
        surface: The ground, such as a prepared granule's `surface`. None is the ellipsoid.

    Returns:
        The cell. Where it is not `valid`, its values and their derivatives are finite stand-ins.
    """
    pose_of = pose or partial(pose_at, instrument, corrections, track, pulse.knot)
    beam = true_beam(instrument, corrections, pulse.beam)
    if pulse.look_offset is not None:
        beam = _tilted(beam, pulse.look_offset)
    valid = pulse.valid & (pulse.beam >= 0) & (pulse.beam < instrument.beam_count)
    if len(track.state) == 1:
        valid &= abs(pulse.offset + corrections.time_s) <= SERIES_REACH_S
    at_tag = true_azimuth(corrections, pulse.azimuth) + beam.azimuth

    def aim(delay: Value, height: Value = 0.0) -> Cell:
        azimuth = at_tag + pulse.spin_rate * delay
        cell = cell_of(pose_of(pulse.offset + delay), beam, azimuth, valid, height)
        return (
            cell
            if (sizes := instrument.beams.footprint_km) is None
            else _covering(cell, of_beam(jnp.asarray(sizes), pulse.beam))
        )

    in_flight = has_flight(instrument, model)
    first = aim(delay_to(instrument, beam.reference_range) if in_flight else 0.0)
    if surface is None:
        return aim(delay_to(instrument, first.slant_range)) if in_flight else first
    rise, height, sure = intersect(surface, *(_swept_ray(first, pulse) if in_flight else (first.point, first.axes.z)))
    cell = aim(delay_to(instrument, first.slant_range - rise) if in_flight else 0.0, height)
    return cell._replace(valid=cell.valid & sure, off_surface=cell.valid & ~sure)


def coasting_pose(instrument: Instrument, corrections: Corrections, track: Track, pulse: Pulse, model: str) -> PoseAt:
    """A `pose` for `locate` that is found once, not in each pass. Cells move by under a metre, even in yaw steering."""
    reference = true_beam(instrument, Corrections(), pulse.beam).reference_range
    moment = pulse.offset + (delay_to(instrument, reference) if has_flight(instrument, model) else 0.0)
    pose = with_fusion_barrier(pose_at)(instrument, corrections, track, pulse.knot, moment)
    return lambda offset: pose._replace(position=pose.position + pose.velocity * (offset - moment))


def has_flight(instrument: Instrument, model: str) -> bool:
    """Whether the antenna is followed while the pulse travels."""
    return is_full(model) and instrument.radar is not None


def delay_to(instrument: Instrument, slant_range: Value) -> Value:
    """From the time tag until the middle of the pulse has gone this far."""
    return radar_of(instrument).pulse_width_s / 2 + slant_range * (1 / SPEED_OF_LIGHT)


def _covering(cell: Cell, footprint_km: Value) -> Cell:
    """The cell with the one-way beamwidths that give it a round footprint of this width, at its range and incidence."""
    across = footprint_km * 1e3 / cell.slant_range
    return cell._replace(beam=cell.beam._replace(width_elevation=across * cell.cos_incidence, width_azimuth=across))


def _tilted(beam: Beam, angle: Value) -> Beam:
    """The beam with this much more look angle."""
    sine, cosine = sincos(angle)
    sin_look, cos_look = fusion_barrier(
        (beam.sin_look * cosine + beam.cos_look * sine, beam.cos_look * cosine - beam.sin_look * sine)
    )
    return beam._replace(sin_look=sin_look, cos_look=cos_look)


@with_fusion_barrier
def _swept_ray(first: Cell, pulse: Pulse) -> tuple[Vector, Vector]:
    """The foot and direction of the line on which the cell lies, whatever its height.

    Nearer ground is met sooner, when the beam has swept less far, so the line is a little askew of the boresight.
    """
    sweep = first.axes.y * (first.slant_range * first.beam.sin_look * pulse.spin_rate) + first.pose.velocity
    drift = sweep * (1 / SPEED_OF_LIGHT)
    return first.point + drift * (first.slant_range - first.beam.reference_range), first.axes.z + drift


def true_azimuth(corrections: Corrections, reported: Value) -> Value:
    """The antenna's azimuth, less the encoder's error."""
    terms = corrections.encoder_cos_deg, corrections.encoder_sin_deg
    return reported + jnp.radians(series(*terms, *sincos(reported))) if has_terms(*terms) else reported


def cell_of(pose: Pose, beam: Beam, azimuth: Value, valid: Value = True, height: Value = 0.0) -> Cell:
    """Eqs. 1-10: the cell, on level ground at this height, of a beam that points at `azimuth` from a given pose."""
    axes = beam_frame(pose.antenna, beam.sin_look, beam.cos_look, azimuth)
    slant_range, hit = ellipsoid.ray_range(pose.position, axes.z, height)
    point = ellipsoid.point_on_ray(pose.position, axes.z, slant_range)
    normal = ellipsoid.surface_normal(point, height)
    return Cell(point, normal, slant_range, hit & valid, axes, azimuth, pose, beam)._replace(height=height)
