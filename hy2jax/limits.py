"""Limits on the size of inputs, each checked before memory is allocated. docs/screening.md lists them."""

from hy2jax.errors import InputError

PULSES = 100_000_000
SLICES = 256
SLICE_VALUES = 1_600_000_000
IMPORTED_VALUES = 400_000_000
BUFR_MESSAGES = 200_000
BUFR_MESSAGE_VALUES = 50_000_000
BEAMS = 64
FIXES = 10_000_000
TRACK_KNOTS = 4_194_304
GRID_CELLS = 1_000_000_000
PATTERN_CELLS = 4_000_000
HARMONICS = 16
DRAWS = 100_000_000  # of a budget, for each beam
HISTORY_TIMES = 25_000  # of an attitude history, so that a fit's file stays within the next limit
SETTINGS_BYTES = 4_000_000
GEOJSON_BYTES = 50_000_000
TABLE_BYTES = 500_000_000
UNPACKED_BYTES = 16_000_000_000
ALWAYS_UNPACKED_BYTES = 1_200_000_000  # beyond it, a file may unpack to only so many times its own size:
UNPACKED_RATIO = 100
ZIP_MEMBERS = 10_000
ZIPPED_FILES = 100  # netCDF or HDF files among them


def check(source: object, what: str, count: float, limit: int) -> None:
    """Refuse `count` of `what` when it is past `limit`."""
    if count > limit:
        raise InputError(source, f"has {count:,.0f} {what}; the limit is {limit:,}")
