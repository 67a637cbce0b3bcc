"""`hy2jax budget`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hy2jax
from hy2jax.cli.console import number, show_table, working
from hy2jax.cli.options import numbers, output_option, panel, reads_granules
from hy2jax.io.paths import check_netcdf_name

_ORBIT = "ALTITUDE_KM,INCLINATION_DEG"
_scene, _alone = panel("Scene"), panel("With no granule")
_FIGURES = {
    "sigma0_bias_db": ("sigma0, bias (dB)", ".4f"),
    "sigma0_rms_db": ("sigma0, rms (dB)", ".4f"),
    "sigma0_linear_rms_db": ("  the same by a linear budget", ".4f"),
    "sigma0_p95_db": ("sigma0, 95 % within (dB)", ".4f"),
    "wind_bias_m_per_s": ("wind speed, bias (m/s)", ".4f"),
    "wind_rms_m_per_s": ("wind speed, rms (m/s)", ".4f"),
    "wind_p95_m_per_s": ("wind speed, 95 % within (m/s)", ".4f"),
    "position_rms_m": ("position, rms (m)", ",.1f"),
    "snr_db": ("SNR with no error (dB)", ".2f"),
    "kp": ("Kp with no error", ".3f"),
}


@reads_granules("land_mask")
def budget(
    output: Annotated[Path, output_option("The netCDF file to write. `hy2jax plot` draws it.", "FILE.nc")],
    granule: Annotated[
        Path | None, Argument(metavar="[L1A]", help="A Level 1A file, for its geometry. Or give `--instrument` alone.")
    ] = None,
    uncertainty: Annotated[
        Path | None, Option(metavar="FILE", help="A fit, or a TOML table of tolerances. By default, assumed ones.")
    ] = None,
    limit: Annotated[
        float | None,
        Option(metavar="DB", help="Find the factor on the tolerances that keeps 95 % of pulses within this."),
    ] = None,
    draws: Annotated[int, Option(metavar="N", help="Pairs of a pulse and a draw, for each beam.")] = 65_536,
    seed: Annotated[int, Option(metavar="N", help="Of the draws.")] = 0,
    sigma0_db: Annotated[float | None, _scene("DB", "The uniform scene's sigma0; -20 by default.")] = None,
    wind: Annotated[float | None, _scene("M/S", "A sea under this wind instead. Adds the error in wind speed.")] = None,
    gmf: Annotated[list[str] | None, _scene("FILE|FOLDER", "KNMI tables for that sea, as for fit-gain.")] = None,
    orbit: Annotated[str | None, _alone(_ORBIT, "A circular orbit. By default, the one that `simulate` flies.")] = None,
    spin: Annotated[float | None, _alone("DEG/S", "The antenna's rate, counter-clockwise; 95 by default.")] = None,
    **shared: Any,
) -> None:
    """How wrong sigma0 and position are if the instrument is not as assumed, and which error matters most."""
    from hy2jax.io.arrays.netcdf import write_dataset
    from hy2jax.io.atomic import check_output

    check_netcdf_name(output)
    check_output(output, [granule, uncertainty, gmf, *shared.values()])
    with working("drawing errors") as update:
        found = hy2jax.budget(
            granule,
            uncertainty=uncertainty,
            draws=draws,
            seed=seed,
            sigma0_db=sigma0_db,
            wind=wind,
            gmf=gmf or None,
            limit=limit,
            orbit=None if orbit is None else numbers("--orbit", orbit, _ORBIT),
            spin_deg_per_s=spin,
            progress=partial(update, "drawing errors"),
            **shared,
        )
        write_dataset(found, output)
    _show_errors(found)
    _show_indices(found)
    if limit is not None:
        factor, error = (float(found[f"tolerance_factor{part}"]) for part in ("", "_sampling_error"))
        size = f"{factor:.3g} +- {error:.1g}" if error >= 0 else f"at least {factor:.3g}"
        print(f"\nFor 95 % of each beam's pulses to be within {limit:g} dB, the tolerances may be {size} times these.")
    print(f"Wrote {output}")


def _show_errors(found: Any) -> None:
    from hy2jax.analysis.budget.statistics import described

    print(f"{described(found)}.\nEach +- is the sampling error.\n")
    rows = []
    for name, (title, form) in _FIGURES.items():
        if name in found and found[name].notnull().any():
            pairs = zip(found[name].values, found[f"{name}_sampling_error"].values, strict=True)
            rows.append([title, *(f"{number(value, form)} +- {number(error, form)}" for value, error in pairs)])
    show_table(["", *found["beam"].values], rows)


def _show_indices(found: Any) -> None:
    """The total Sobol indices; and for correlated errors, the first-order ones before them."""
    from hy2jax.analysis.budget.statistics import leading_indices

    is_correlated = found.attrs["tolerances"] == "correlated"
    orders = ["first", "total"] if is_correlated else ["total"]
    kinds = [kind for kind in ("sigma0", "position") if found[f"{kind}_sobol_total"].notnull().any()]
    meaning = (
        "that knowing it removes / that it leaves if all else is known" if is_correlated else "that each has a part in"
    )
    print(f"\nThe share of the variance {meaning} (Sobol's {' / '.join(orders)} index):\n")
    rows = []
    for place in leading_indices(found, kinds):
        own = found.isel(parameter=place)
        pairs = (zip(*(own[f"{kind}_sobol_{order}"].values for order in orders), strict=True) for kind in kinds)
        shares = [" / ".join(number(share, ".2f") for share in pair) for each in pairs for pair in each]
        rows.append([str(own["parameter"].values), f"{float(own['tolerance']):.4g}", *shares])
    show_table(
        ["parameter", "deviation", *(f"{kind}, {beam}" for kind in kinds for beam in found["beam"].values)], rows
    )
