"""Which platform, span of time and file a granule, an instrument, a fit or a product belongs to; and whether two agree.

Files of earlier releases may not say. What is unknown contradicts nothing.
"""

import filecmp
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hy2jax.errors import InputError, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.instrument import built_in_name
from hy2jax.io.paths import local
from hy2jax.io.timescales import DAY, NAT, to_tai
from hy2jax.model.parameters import Instrument

_LOOKED_AT = 1000  # of a granule's times
_DRIFT = "drift_db_per_day"
_DRIFT_REACH = 2.0  # times the span of its fit, or days if that is more, within which a drift may be extrapolated
_DRIFT_ERROR_DB = 0.3  # beyond which the extrapolation of a drift is doubted, where that span is not known


class Identity(NamedTuple):
    source: str  # what messages call it
    platform: str | None = None
    span: tuple[int, int] | None = None  # TAI nanoseconds
    origin: str | None = None  # the file that it was made from


def platform_in(source: str, attrs: Mapping[Any, Any]) -> str | None:
    """The one platform that these attributes name. A dataset that joins several is refused."""
    stated = netcdf.attribute(attrs, "platform")
    listed = [stated] if isinstance(stated, str) or stated is None else list(np.ravel(stated))
    named = re.findall(r"(?i)HY[ _-]?2[A-D]", " ".join(map(str, listed)))
    if len({_spelt(name) for name in named or listed}) > 1:
        raise InputError(source, f"joins the platforms {' and '.join(map(str, named or listed))}; keep them apart")
    return None if not listed or _spelt(listed[0]) in ("", "none", "unknown") else str(listed[0])


def identity_of(source: str, attrs: Mapping[Any, Any], tai: np.ndarray | None = None) -> Identity:
    """Of a granule or a product with these attributes and pulse times. A few stray times do not count."""
    times = np.zeros(0) if tai is None else tai[:: len(tai) // _LOOKED_AT + 1]
    times = np.sort(times[times != NAT])
    span = (int(times[len(times) // 50]), int(times[-1 - len(times) // 50])) if times.size else None
    return Identity(source, platform_in(source, attrs), span, attrs.get("hy2jax_input"))


def other_platform(one: Identity, other: Identity) -> str:
    """A phrase that says that `one` is not of `other`'s platform, or "" if it may be."""
    if not one.platform or not other.platform or _spelt(one.platform) == _spelt(other.platform):
        return ""
    return f"is of the platform {one.platform}, but {other.source} is of {other.platform}"


def check_instrument(instrument: Instrument, granule: Identity) -> None:
    """Warn of one HY-2 satellite's instrument on another's granule. An instrument of another name may serve any."""
    own = Identity("the instrument", built_in_name(instrument.name))
    if built_in_name(granule.platform) and (cause := other_platform(own, granule)):
        warn(own.source, f"{cause}; it is used as given")


def check_fits(contents: Iterable[tuple[str, Mapping[str, Any]]], granule: Identity) -> None:
    """Warn of each named corrections file that was fitted to another platform, or whose drift is used far away."""
    for source, content in contents:
        about = content.get("fit", {})
        span = [_tai(about.get(key)) for key in ("start", "stop")]
        own = Identity(source, platform_in(source, about), None if None in span else (min(span), max(span)))
        if cause := other_platform(own, granule):
            warn(source, f"{cause}; a fit holds only for its own satellite, but it is used as given")
        if content.get(_DRIFT) and granule.span:
            _check_drift(content, own, granule.source, granule.span)


def check_replacement(output: Path, granule: xr.Dataset, advice: str) -> None:
    """Refuse to put this granule's product in the place of another granule's."""
    earlier = None
    with suppress(InputError), netcdf.opened(output) as product:  # a damaged one is no loss
        earlier = _dataset_identity(product)
    if earlier is None:
        return
    own = _dataset_identity(granule)
    if cause := other_platform(earlier, own) or _other_times(earlier, own) or _other_file(earlier, own):
        raise InputError(output, f"was made from another granule: it {cause}; {advice}")


def _spelt(platform: object) -> str:
    return netcdf.plain(built_in_name(platform) or str(platform))


def _tai(moment: object) -> Any:
    if not isinstance(moment, datetime):
        return None
    utc = moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC).replace(tzinfo=None)
    return int(to_tai(np.array([utc], "M8[ns]"))[0])


def _dataset_identity(dataset: xr.Dataset) -> Identity:
    source, time, tai = netcdf.source_name(dataset), netcdf.find(dataset, "time"), None
    if time is not None and time.ndim == 1:
        tai = netcdf.tai_times(source, time[:: time.size // _LOOKED_AT + 1])
    return identity_of(source, dataset.attrs, tai)


def _other_times(one: Identity, other: Identity) -> str:
    """A granule that was cut or lengthened is the same one; one that shares under half of the shorter is not."""
    if not one.span or not other.span:
        return ""
    shared = min(one.span[1], other.span[1]) - max(one.span[0], other.span[0])
    return "" if 2 * shared >= min(np.ptp(one.span), np.ptp(other.span)) else f"is of another time than {other.source}"


def _other_file(one: Identity, other: Identity) -> str:
    with suppress(OSError):  # an input that has gone was most likely moved
        if one.origin and not filecmp.cmp(local(str(one.origin)), local(other.source), shallow=False):
            return f"comes from {one.origin}, which differs from {other.source}"
    return ""


def _check_drift(content: Mapping[str, Any], fit: Identity, granule: str, span: tuple[int, int]) -> None:
    if fit.span and _DRIFT in content["fit"].get("free", ()):
        days, fitted = max(span[1] - fit.span[1], fit.span[0] - span[0]) / DAY, np.ptp(fit.span) / DAY
        if days > _DRIFT_REACH * max(fitted, 1):
            warn(
                fit.source,
                f"its drift was fitted over {fitted:.1f} days, but {granule} lies {days:.0f} days outside them",
            )
    elif epoch := _tai(content.get("drift_epoch")):  # an earlier fit found it
        days = max(abs(moment - epoch) for moment in span) / DAY
        if (error := np.max(content.get("uncertainty", {}).get(_DRIFT, 0)) * days) > _DRIFT_ERROR_DB:
            warn(fit.source, f"its drift is uncertain by {error:.1f} dB at {granule}, {days:.0f} days from its epoch")
