"""Simulated Level 1A granules."""

from typing import Any

import numpy as np
import tomli_w
import xarray as xr

from hy2jax.errors import InputError, suggest
from hy2jax.execution.runtime import choose_runtime
from hy2jax.io.arrays.netcdf import Source
from hy2jax.io.atomic import PathLike
from hy2jax.io.config.corrections import CorrectionsLike, corrections_table, load_corrections
from hy2jax.io.config.instrument import BUILT_IN, InstrumentLike, instrument_table, load_instrument
from hy2jax.io.config.targets import Transponder, load_targets
from hy2jax.io.level1a import CALIBRATION, MODES
from hy2jax.io.level1a_dataset import build_level1a
from hy2jax.io.orbits import tle as elements_io
from hy2jax.io.paths import local
from hy2jax.io.text.dates import parse_moment
from hy2jax.level1b.inputs import prepare
from hy2jax.level1b.surface import name_of
from hy2jax.model.parameters import BOLTZMANN, CONE, Radar
from hy2jax.model.receiver import calibration_tone
from hy2jax.simulator import faults, flight
from hy2jax.simulator.echoes import echoes
from hy2jax.simulator.scene import Scene

# Assumed, like everything about the receiver here.
_RECEIVER_GAIN = 1e9
_UNIFORM_K = 135.0  # the emission of an Earth with one sigma0, which the radar's noise temperature includes
_TONE_JITTER = 0.007  # of a calibration pulse or a transponder's reply
_FIXED_GAIN_DB = 10.0
_TRANSPONDER_SIGHT = 1100e3  # m from the sub-satellite point, within which the gain is held fixed


def simulate(
    instrument: InstrumentLike = "HY-2A",
    corrections: CorrectionsLike = None,
    *,
    duration_s: float = 300.0,
    orbits: float | None = None,
    start: Any = None,
    over: tuple[float, float] | None = None,
    scene: Scene | float | None = None,
    seed: int = 0,
    speckle: bool = True,
    spin_deg_per_s: float = 95.0,
    yaw_amplitude_deg: float = 0.0,
    gain_drift_db: float = 0.5,
    fix_noise_m: float = 0.0,
    mode: str = "measurement",
    model: str = "full",
    tle: PathLike | None = None,
    device: str | None = None,
    surface: Source | None = None,
    attitude_wander_deg: float = 0.0,
    attitude_jump_deg: float = 0.0,
    wrong_convention: str | None = None,
) -> xr.Dataset:
    """A Level 1A granule whose hidden errors are `corrections`: processing it with them gives the truth.

    Args:
        instrument: A built-in name, a TOML file or an `Instrument`: the nominal one.
        corrections: How the true instrument and attitude differ from the nominal and reported ones.
        duration_s: The granule's length.
        orbits: That length in orbits instead.
        start: The first pulse's time, UTC. By default, the epoch of the elements.
        over: A latitude and longitude. The granule is then centred on the next pass over that place.
        scene: A `Scene`, by default that of `seed`; or one sigma0 in dB for the whole Earth.
        seed: Of the scene, the attitude and the noise.
        speckle: Without it, powers are their expected values, noise floor included.
        spin_deg_per_s: The antenna's rate, counter-clockwise.
        yaw_amplitude_deg: Yaw steering, either way.
        gain_drift_db: The swing of the receiver's gain over an orbit.
        fix_noise_m: Noise on each GPS fix.
        mode: "measurement", "test" or "external_calibration".
        model: "full" or "paper": the model that the echoes follow.
        tle: A file of orbital elements, in place of the built-in ones.
        device: "cpu", "gpu" or "gpu:N".
        surface: "ellipsoid" (the default), "earth" or a grid of heights. The granule's attribute `surface` names it,
            unless it is a dataset. Pulses that find no cell on it have no echo.
        attitude_wander_deg: The rms by which the reported roll and pitch wander from the true ones, over some minutes.
            It becomes an attitude history among the hidden errors, which the attribute `hy2jax_true_corrections` holds.
        attitude_jump_deg: By how much both jump, once.
        wrong_convention: What is written the wrong way round: "slice-order", "doppler-sign", "azimuth-sense",
            "roll-sign", "pitch-sign", "yaw-sign" or "beam-order". No corrections undo it.

    Returns:
        The granule.
    """
    sensor = load_instrument(instrument)
    truth = load_corrections(corrections, sensor)
    if sensor.radar is None:
        raise InputError(sensor.name, "is passive, or has no [radar] table, and only a radar can be simulated")
    if sensor.scan != CONE:
        raise InputError(sensor.name, "has fixed beams, and only a conical scan can be simulated")
    if mode not in MODES:
        raise InputError("mode", f"there is no '{mode}'; {suggest(mode, MODES)}")
    faults.check_convention(wrong_convention)
    elements = flight.elements_for(sensor, tle)
    duration_s = duration_s if orbits is None else orbits * flight.period_s(elements)
    if not 2 / sensor.radar.prf_hz <= duration_s <= 1e6:
        raise InputError("duration", f"must be from two pulses to a million seconds, not {duration_s:g} s")
    epoch = elements_io.epoch_of(elements).astype("M8[s]").astype("M8[ns]")
    begin = epoch if start is None else parse_moment("start", start)
    if over is not None:
        begin = flight.after(flight.next_pass(elements, begin, over), -duration_s / 2)[()]
    truth = faults.with_wander(truth, begin, duration_s, attitude_wander_deg, attitude_jump_deg, seed)
    rng = np.random.default_rng(seed)
    variables = flight.pulse_train(sensor, begin, duration_s, spin_deg_per_s, mode == "test", rng)
    variables |= flight.navigation(elements, begin, duration_s, abs(truth.time_s) + 5, yaw_amplitude_deg, rng)
    seconds = (variables["time"] - begin) / np.timedelta64(1, "s")

    scene = Scene(seed) if scene is None else scene
    targets = load_targets(scene.targets, sensor) if isinstance(scene, Scene) else []
    points = [target for target in targets if isinstance(target, Transponder)]
    geometry = prepare(build_level1a(variables | {"signal": seconds}, {}), sensor, truth, model=model, surface=surface)
    ground, tones, variables["doppler_command"], emission_k = echoes(
        geometry, scene, points, model, choose_runtime(device)
    )
    variables["mode"] = _modes(variables, MODES.index(mode), points)
    tones[variables["pulse_type"] == CALIBRATION] = calibration_tone(sensor.radar)
    noise_k = np.reshape(sensor.radar.noise_temperature_k, (1, 1))
    if emission_k is not None:
        noise_k = np.maximum(noise_k - _UNIFORM_K, 0) + emission_k[:, None]
    power = _received(sensor.radar, truth.loop_loss_db, ground, tones, noise_k, rng if speckle else None)
    phase = 2 * np.pi * seconds / flight.period_s(elements) + rng.uniform(0, 7)
    power *= 10 ** (gain_drift_db / 10 * np.sin(phase))[:, None]
    power *= 10 ** (truth.slice_gain_db / 10) if truth.slice_gain_db.size else 1
    variables["agc_gain"] = _agc_db(power, variables["mode"], sensor.beam_count)
    variables["slice_power"] = power * 10 ** (variables["agc_gain"][:, None] * (1 + float(truth.agc_slope)) / 10)
    variables["position"] = variables["position"] + rng.normal(0, fix_noise_m, variables["position"].shape)
    attrs = {
        "title": f"Simulated {sensor.name} Level 1A",
        "platform": sensor.name,
        "source": f"simulated by hy2jax, seed {seed}",
        "hy2jax_true_corrections": tomli_w.dumps(corrections_table(truth, ("roll_deg",))),
    }
    if geometry.surface is not None and not isinstance(source := geometry.surface_source, xr.Dataset):
        attrs["surface"] = name_of(source) or str(local(source).absolute())
    if not any(sensor is load_instrument(name) for name in BUILT_IN):
        attrs["hy2jax_instrument"] = tomli_w.dumps(instrument_table(sensor))
    return build_level1a(faults.misreported(variables, wrong_convention, sensor.beam_count), attrs)


def _modes(variables: dict[str, np.ndarray], mode: int, points: list[Transponder]) -> np.ndarray:
    """External calibration wherever a transponder is in sight, and `mode` elsewhere."""
    fixes = np.full(len(variables["position"]), mode, np.int8)
    for point in points if MODES[mode] == "measurement" else []:
        distance = flight.ground_distance(variables["position"], (point.latitude_deg, point.longitude_deg))
        fixes[distance < _TRANSPONDER_SIGHT] = MODES.index("external_calibration")
    return fixes[np.searchsorted(variables["ephemeris_time"], variables["time"])]


def _received(
    radar: Radar,
    loop_error_db: float,
    ground: np.ndarray,
    tones: np.ndarray,
    noise_k: np.ndarray,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """Slice powers before the AGC. The ground and the noise fade together, with a slice's time-bandwidth product."""
    calibration = radar.transmit_power_w * 10 ** (-(radar.loop_loss_db + loop_error_db) / 10)
    ripple = 1 + 0.02 * np.cos(0.9 * np.arange(radar.slice_count))
    fading = ground * np.float32(calibration) + (BOLTZMANN * noise_k * radar.slice_width_hz * ripple).astype("f4")
    steady = tones * np.float32(calibration)
    if rng is not None:
        looks = float(radar.looks)
        fading *= rng.standard_gamma(looks, fading.shape, np.float32) / looks
        steady *= 1 + _TONE_JITTER * rng.standard_normal((len(tones), 1), np.float32)
    return (fading + steady) * np.float32(_RECEIVER_GAIN)


def _agc_db(power: np.ndarray, mode: np.ndarray, beam_count: int) -> np.ndarray:
    """Steps of 2 dB that follow the same beam's previous pulse."""
    previous = np.roll(power.sum(axis=1), beam_count)
    steps = np.clip(2 * np.rint(5 * np.log10(np.median(previous) / previous)) + 20, 0, 40)
    return np.where(mode == MODES.index("external_calibration"), _FIXED_GAIN_DB, steps).astype(np.float32)
