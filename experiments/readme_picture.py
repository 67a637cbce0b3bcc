"""Draw the README's pictures, of the demo and of a budget, with few enough colours to be small."""

from pathlib import Path

from PIL import Image
from setting import options

import hy2jax
from hy2jax.execution.runtime import enable_compilation_cache

PICTURES = Path(__file__).parent.parent / "docs" / "pictures"

if __name__ == "__main__":
    folder = options(__doc__).output
    enable_compilation_cache()
    budget = hy2jax.budget(instrument="HY-2A", uncertainty={"roll_deg": 0.1, "pitch_deg": 0.1, "look_deg": 0.1})
    hy2jax.plot(budget, folder / "budget.png")
    for name, drawn in (("budget", folder / "budget.png"), ("demo", hy2jax.demo(folder / "demo", print).files[0])):
        with Image.open(drawn) as whole:
            whole.convert("RGB").quantize(96, dither=Image.Dither.NONE).save(PICTURES / f"{name}.png", optimize=True)
        print(f"Wrote {PICTURES / name}.png")
