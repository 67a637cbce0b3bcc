"""Run the demo, and save its picture for the README with few enough colours to be small."""

from pathlib import Path

from PIL import Image
from setting import options

import hy2jax
from hy2jax.execution.runtime import enable_compilation_cache

PICTURE = Path(__file__).parent.parent / "docs" / "pictures" / "demo.png"

if __name__ == "__main__":
    folder = options(__doc__).output / "demo"
    enable_compilation_cache()
    with Image.open(hy2jax.demo(folder, print).files[0]) as whole:
        whole.convert("RGB").quantize(96, dither=Image.Dither.NONE).save(PICTURE, optimize=True)
    print(f"Wrote {PICTURE}, {PICTURE.stat().st_size / 1e3:.0f} kB")
