"""Importing an orbit of wind cells, against ecCodes' own decoding of the same BUFR file.

Both sides are warm: the helper process has started, and ecCodes has loaded its tables.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import eccodes
from setting import table

import hy2jax

ROUNDS = 15


def decode(path, takes_values):
    """ecCodes' quickest path: with no attributes of the keys, and with all of a message's values in one call."""
    with path.open("rb") as file:
        while (message := eccodes.codes_bufr_new_from_file(file)) is not None:
            eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
            eccodes.codes_set(message, "unpack", 1)
            if takes_values:
                eccodes.codes_get_double_array(message, "numericValues")
            eccodes.codes_release(message)


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def row(path, mapping, output):
    """The median times, and the median of the ratios in rounds that take the three by turns."""
    sides = (
        lambda: hy2jax.import_files(path, mapping, output),
        lambda: decode(path, takes_values=True),
        lambda: decode(path, takes_values=False),
    )
    rounds = [[seconds(side) for side in sides] for _ in range(ROUNDS + 1)][1:]
    times = [f"{statistics.median(column):.3f}" for column in zip(*rounds, strict=True)]
    ratios = [f"{statistics.median(each[0] / each[peer] for each in rounds):.1f}" for peer in (1, 2)]
    return [path.name[:24], *times, *ratios]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="BUFR files")
    parser.add_argument("--mapping", default="ascat", help="ascat or hy2-bufr")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(path, given.mapping, Path(folder, "granule.nc")) for path in given.files]
    table(["File", "import (s)", "ecCodes (s)", "with no values taken (s)", "Ratio", "to the latter"], rows)
