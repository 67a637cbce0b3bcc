"""Real data: an SSM/I file from the NOAA/Colorado State University FCDR, fitted from zero offsets on two channels.

The comparison is with the producer's own geolocation, which is itself an estimate.
"""

from pathlib import Path

from campaign import options, show

import hy2jax

PRODUCER = {"roll_deg": 0.0767, "pitch_deg": -0.2308, "look_deg": [-0.05], "azimuth_deg": [0.0529]}  # for F13

if __name__ == "__main__":
    given = options(__doc__, file=(Path, None, "a CSU_SSMI_FCDR_V01R00_F13 file"))
    if given.file is None:
        raise SystemExit("give the SSM/I file with --file")
    for mapping in ("ssmi", "ssmi-37h"):
        granule = hy2jax.import_granule(given.file, mapping)
        theirs = granule.rename(reference_latitude="latitude", reference_longitude="longitude")
        fit = hy2jax.fit_pointing(granule)
        show(f"real {mapping}, against the producer's offsets", fit, PRODUCER, given.output / mapping)
        for title, corrections in (("zero offsets", None), ("fitted", fit.corrections), ("producer's", PRODUCER)):
            product = hy2jax.process(granule, corrections=corrections)
            print(f"{title}: {hy2jax.location_difference(product, theirs):,.0f} m rms; {hy2jax.coast_check(product)}")
