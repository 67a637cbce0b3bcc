"""A stand-in for an agency's file: a simulated HY-2A pass, with a hidden pointing error, in QuikSCAT's layout."""

import sys
from dataclasses import replace

import netCDF4
import numpy as np
from scipy.interpolate import CubicSpline

import hy2jax

HIDDEN = {"roll_deg": 0.3, "pitch_deg": -0.2, "look_deg": [0.15, 0.1], "azimuth_deg": [-0.5, 0.3]}
FRAME = 96


def write_quikscat_layout(path, granule, slices_summed=8):
    """With NSOAS's habits: longitudes to 360, and fills in `fill_value`. The agency knows of no pointing error."""
    frames = granule.sizes["pulse"] // FRAME
    nominal = hy2jax.load_instrument("HY-2A")
    product = hy2jax.process(granule, replace(nominal, radar=replace(nominal.radar, slices_summed=slices_summed)))
    cells = {name: item.values[: frames * FRAME].reshape(frames, FRAME) for name, item in product.variables.items()}
    time = (cells["time"][:, 0] + np.timedelta64(500, "us")).astype("M8[ms]")  # the text has milliseconds only

    def at_frames(times, values, derivative=0):
        given, wanted = ((stamps - time[0]) / np.timedelta64(1, "s") for stamps in (granule[times].values, time))
        return CubicSpline(given, granule[values].values)(wanted, derivative)

    sigma0 = cells["sigma0"]
    variables = {
        "cell_sigma0": np.rint(np.nan_to_num(1000 * np.log10(np.abs(sigma0)), nan=-32767)).astype("i2"),
        "antenna_azimuth": np.rint(cells["antenna_azimuth"] * 100).astype("u2"),
        "sigma0_qual_flag": (np.isnan(sigma0) + 4 * (sigma0 < 0)).astype("u2"),
        "sigma0_mode_flag": (cells["pulse_type"] + 4 * cells["beam"]).astype("u2"),
        "cell_lat": cells["latitude"].astype("f4"),
        "cell_lon": (cells["longitude"] % 360).astype("f4"),
    }
    for derivative, kind in enumerate(("pos", "vel")):
        vectors = at_frames("ephemeris_time", "position", derivative).astype("f4")
        variables |= {f"{axis}_{kind}": vectors[:, index] for index, axis in enumerate("xyz")}
    for angle in ("roll", "pitch", "yaw"):
        variables[angle] = np.rint(at_frames("attitude_time", f"platform_{angle}") * 1000).astype("i2")
    with netCDF4.Dataset(path, "w") as file:
        file.Platform_ShortName = "HY-2A"
        dims = [file.createDimension(name, size) for name, size in (("frame", frames), ("pulse", FRAME))]
        texts = [stamp.strftime("%Y-%jT%H:%M:%S.%f")[:-3] for stamp in time.tolist()]
        file.createVariable("frame_time", str, dims[:1])[:] = np.array(texts, object)
        for name, values in variables.items():
            file.createVariable(name, values.dtype, dims[: values.ndim], fill_value=False)[:] = values
        file["cell_sigma0"].setncattr("fill_value", np.int16(-32767))


if __name__ == "__main__":
    write_quikscat_layout(sys.argv[1], hy2jax.simulate("HY-2A", HIDDEN, duration_s=420, over=(10, 112), seed=5))
