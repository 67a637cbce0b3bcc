"""One BUFR message as a table of numbers, through ecCodes. It runs in the helper process of `isolation`."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import eccodes
import numpy as np

from hy2jax import limits
from hy2jax.io.arrays.containers.bufr_messages import MISSING, Elements, Table

_TABLES = ("masterTablesVersionNumber", "localTablesVersionNumber", "bufrHeaderCentre", "bufrHeaderSubCentre")
_REPLICATIONS = [f"{kind}elayedDescriptorReplicationFactor" for kind in ("d", "shortD", "extendedD")]
_LAYOUTS_KEPT = 64
_layouts: dict[tuple[Any, ...], tuple[Elements, np.ndarray | None]] = {}  # slow to find, so like messages share one


class BufrReader:
    """Decodes the messages of one file."""

    def __init__(self, path: str) -> None:
        self.file = Path(path).open("rb")  # noqa: SIM115

    def message(self, start: int, stop: int) -> Table | str:
        """Return the table of the message in these bytes, or why it cannot be decoded."""
        self.file.seek(start)
        try:
            return self._table(self.file.read(stop - start))
        except eccodes.CodesInternalError as error:
            return f"ecCodes says: {error}"

    def close(self) -> None:
        self.file.close()

    def _table(self, content: bytes) -> Table | str:
        with released(eccodes.codes_new_from_message(content)) as message:
            eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
            eccodes.codes_set(message, "unpack", 1)
            if (size := eccodes.codes_get_size(message, "numericValues")) > limits.BUFR_MESSAGE_VALUES:
                return f"it has {size:,} values, and the limit is {limits.BUFR_MESSAGE_VALUES:,}"
            values = eccodes.codes_get_double_array(message, "numericValues")
            subsets, compressed = (eccodes.codes_get(message, key) for key in ("numberOfSubsets", "compressedData"))
            lists = ["unexpandedDescriptors", *(key for key in _REPLICATIONS if eccodes.codes_is_defined(message, key))]
            form = (
                None if compressed else subsets,
                *(eccodes.codes_get(message, key) for key in _TABLES),
                *(eccodes.codes_get_long_array(message, key).tobytes() for key in lists),
            )
        if form not in _layouts:
            if len(_layouts) >= _LAYOUTS_KEPT:
                _layouts.clear()
            _layouts[form] = _layout(content, compressed)
        elements, places = _layouts[form]
        rows = values.reshape(subsets, -1) if places is None else np.append(values, MISSING)[places]
        varying = np.flatnonzero((rows != rows[0]).any(axis=0))
        return Table(elements, rows[0].copy(), varying, rows.T[varying])


@contextmanager
def released(message: Any) -> Iterator[Any]:
    """An ecCodes handle, for as long as the block lasts."""
    try:
        yield message
    finally:
        eccodes.codes_release(message)


def _layout(content: bytes, compressed: bool) -> tuple[Elements, np.ndarray | None]:
    """Return each element's columns; and, if the message is not compressed, where each (subset, column) is stored.

    Such a message's subsets may repeat an element a different number of times. A place that one lacks is -1.
    """
    subsets: list[dict[tuple[str, str], list[int]]] = [defaultdict(list)] if compressed else []
    with released(eccodes.codes_new_from_message(content)) as message:
        eccodes.codes_set(message, "unpack", 1)
        keys = eccodes.codes_bufr_keys_iterator_new(message)
        while eccodes.codes_bufr_keys_iterator_next(keys):
            key = eccodes.codes_bufr_keys_iterator_get_name(keys)
            if key == "subsetNumber" and not compressed:
                subsets.append(defaultdict(list))
            elif key[0] == "#" and "->" not in key and eccodes.codes_is_defined(message, f"{key}->units"):
                units, index = (eccodes.codes_get(message, f"{key}->{name}") for name in ("units", "index"))
                if units != "CCITT IA5":  # text
                    subsets[-1][key.rpartition("#")[2], units].append(index - 1)
        eccodes.codes_bufr_keys_iterator_delete(keys)
    if compressed:
        return dict(subsets[0]), None
    elements: Elements = {}
    columns: list[list[int]] = []
    for element in dict.fromkeys(element for subset in subsets for element in subset):
        most = max(len(subset[element]) for subset in subsets)
        elements[element] = list(range(len(columns), len(columns) + most))
        columns += zip(*(own[element] + [-1] * (most - len(own[element])) for own in subsets), strict=True)  # type: ignore[arg-type]
    return elements, np.array(columns, int).reshape(-1, len(subsets)).T
