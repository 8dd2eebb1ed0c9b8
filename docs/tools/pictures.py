"""Draws the manual's pictures again, by running the tutorial and the examples: python docs/tools/pictures.py"""

import os
import re
import runpy
import tempfile
from pathlib import Path

from matplotlib import pyplot
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

DOCS = Path(__file__).resolve().parents[1]
CURVES = [["val_interval_coverage"], ["val_interval_width"], ["val_rmse_raw", "val_rmse_corrected"]]
COLOURS = 64  # enough for a plot, at a third of the file's size


def draw_tutorial() -> None:
    names: dict = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)), names)
    events = EventAccumulator(names["trainer"].logger.log_dir).Reload()
    figure, axes = pyplot.subplots(1, 3, figsize=(8, 2.6), layout="constrained")
    for ax, keys in zip(axes, CURVES, strict=True):
        for key in keys:
            ax.plot(*zip(*((event.step, event.value) for event in events.Scalars(f"ccle/{key}")), strict=True))
        ax.set(xlabel="step", ylim=(0, 1.1 * ax.get_ylim()[1]))
        ax.legend(keys, loc="lower left")
    figure.savefig("tutorial_curves.png")


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        draw_tutorial()
        for example in sorted((DOCS.parent / "examples").glob("*.py")):
            if "savefig" in example.read_text():
                runpy.run_path(str(example), run_name="__main__")
        for picture in Path().glob("*.png"):
            small = Image.open(picture).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
            small.save(DOCS / "pictures" / picture.name, optimize=True)
        os.chdir(DOCS)
