"""Several sets of corrections as one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from hy2jax.errors import InputError

_ABOUT_ONE_FIT = ("fit", "quality", "uncertainty", "covariance")
_ABOUT_THE_GRANULES = ("sigma0_from", "footprint_is_cut")  # no corrections, so files that agree may all state them


def combined(contents: Sequence[tuple[str, Mapping[str, Any]]]) -> dict[str, Any]:
    """The content of one corrections file, from those of several named ones, whose errors are independent."""
    merged: dict[str, Any] = {}
    owners: dict[str, str] = {}
    for name, content in contents:
        for key in [key for key in content if key not in _ABOUT_ONE_FIT]:
            if key in owners and not (key in _ABOUT_THE_GRANULES and content[key] == merged[key]):
                cause = f"sets '{key}', as does {owners[key]}; keep it in one of them"
                same = repr(content[key]) == repr(merged[key])
                raise InputError(
                    name, cause + ". A fit keeps the corrections that it was given, so its file may do alone" * same
                )
            merged[key], owners[key] = content[key], name
        merged["uncertainty"] = {**merged.get("uncertainty", {}), **content.get("uncertainty", {})}
        if stated := content.get("covariance"):
            earlier = merged.get("covariance", {"parameters": [], "matrix": np.zeros((0, 0))})
            matrix = block_diag(earlier["matrix"], stated["matrix"]).tolist()
            merged["covariance"] = {"parameters": [*earlier["parameters"], *stated["parameters"]], "matrix": matrix}
    return merged
