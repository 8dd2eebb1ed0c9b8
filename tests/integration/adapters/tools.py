"""Running the manual's examples, and judging sets as deployed."""

import math
import re
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch

from ccle_torch import CCLECallback
from tests.lightning_tools import trainer

MANUAL = (Path(__file__).parents[3] / "docs" / "libraries.md").read_text(encoding="utf-8")
PAST, HORIZON = 12, 4
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


def example(heading, number=0, epochs=2, **names):
    """Run a block of code from under this heading, and return its variables."""
    section = MANUAL.split(f"# {heading}\n")[1].split("\n##")[0]
    build = partial(lambda callbacks, **options: trainer(*callbacks, **options), max_epochs=epochs)
    names = {"CCLECallback": CCLECallback, "Trainer": build, **names}
    exec(re.findall(r"```python\n(.*?)```", section, re.DOTALL)[number], names)
    return names


def library_example(library, number=0, **names):
    """The heading must name the version that is installed."""
    return example(f"{library} {version(library)}", number, **names)


def series(count, seed):
    """Noisy waves whose levels span a factor of 100."""
    rng, time = np.random.default_rng(seed), np.arange(PAST + HORIZON)
    waves = 1 + 0.2 * np.cos(time + rng.uniform(0, 7, (count, 1))) + 0.05 * rng.normal(size=(count, len(time)))
    return (10 ** rng.uniform(0, 2, (count, 1)) * waves).astype("float32")


def assert_covers(hits, calibration_rows):
    """Within four standard errors of 0.9, from calibration and test rows together."""
    error = math.sqrt(0.09 * (1 / len(hits) + 1 / calibration_rows))
    assert abs(hits.double().mean() - 0.9) < 4 * error


def assert_covers_at_every_level(sets, values, calibration_rows):
    hits = sets.contains(torch.tensor(values[:, PAST:]).reshape(sets.prediction.shape))
    for third in torch.tensor(values[:, :PAST]).mean(1).argsort().chunk(3):
        assert_covers(hits[third], calibration_rows)


def assert_predicts(sets, expected, tolerance=1e-4):
    expected = torch.as_tensor(np.array(expected)).to(sets.prediction)
    torch.testing.assert_close(sets.prediction, expected, rtol=tolerance, atol=tolerance)


def passed_on(model, query, level):
    """The model's own quantile at this level, as the head gets it."""
    return model._ccle_attachment.reader.query(model, query)[f"quantiles {level}"].detach()
