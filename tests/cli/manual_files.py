"""The files that the manual's commands name, made from the demo's pass and a short one over the Amazon."""

import shutil

import pandas as pd
import xarray as xr
from support import ROOT

import hy2jax
from hy2jax.fit.demo import HIDDEN

AMAZON = (-4.0, -67.0)


def add_to_demo(folder):
    """`folder` holds what `hy2jax demo` wrote."""
    copies = {
        "demo/hainan_l1a.nc": ["granule.nc", "l1a/one.nc"],
        "demo/hainan_l1b.nc": ["l1b.nc"],
        "demo/fit.toml": ["fit.toml", "pointing.toml"],
        ROOT / "hy2jax/data/instruments/hy2a.toml": ["instrument.toml"],
    }
    for name in ("l1a", "more/day"):
        (folder / name).mkdir(parents=True)
    for source, names in copies.items():
        for name in names:
            shutil.copy(folder / source, folder / name)
    granule = xr.load_dataset(folder / "granule.nc")
    granule.isel(pulse=slice(4000)).to_netcdf(folder / "more/day/three.nc")
    _write_navigation(folder, granule)
    hy2jax.simulate("HY-2A", HIDDEN, duration_s=200, over=AMAZON).to_netcdf(folder / "l1a/two.nc")


def _write_navigation(folder, granule):
    lines = ["#dP2025 10  3  0  0  0.00000000     341 ORBIT IGS20 FIT  TST", "%c L  cc UTC ccc cccc"]
    for time, position in zip(pd.to_datetime(granule.ephemeris_time.values), granule.position.values, strict=True):
        lines.append(f"*  {time:%Y %m %d %H %M} {time.second + time.microsecond / 1e6:11.8f}")
        lines.append("PL01" + "".join(f"{value / 1e3:14.6f}" for value in position) + " 999999.999999")
    (folder / "orbit.sp3").write_text("\n".join([*lines, "EOF", ""]))
    angles = {angle: granule[f"platform_{angle}"].values for angle in ("roll", "pitch", "yaw")}
    pd.DataFrame({"time": granule.attitude_time.values, **angles}).to_csv(folder / "attitude.csv", index=False)
