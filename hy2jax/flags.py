"""The bits of `quality_flag`. A usable pulse has none set."""

from enum import IntFlag


class Flag(IntFlag):
    """Bit 0 says "do not use", and the others say why. docs/level1b.md explains each."""

    DO_NOT_USE = 1
    NOT_AN_ECHO = 2
    BAD_TIME = 4
    BAD_BEAM = 8
    BAD_AZIMUTH = 16
    NO_EPHEMERIS = 32
    NO_ATTITUDE = 64
    NO_SPIN_RATE = 128
    MISSES_EARTH = 256
    BAD_SIGNAL = 512
    NO_CALIBRATION = 1024
    ECHO_OUTSIDE_SLICES = 2048
    NO_ATTENUATION = 4096
    NO_SURFACE = 8192
    WEAK_SLICE = 16384  # only in `slice_quality_flag`


NOT_LOCATABLE = Flag.BAD_TIME | Flag.BAD_BEAM | Flag.BAD_AZIMUTH | Flag.NO_EPHEMERIS | Flag.NO_ATTITUDE
