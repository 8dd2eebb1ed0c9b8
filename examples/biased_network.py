"""Correct a network that is already trained, and draw the result to biased_network.png.

It was trained on rows that lack an effect present in use. `trainer.validate` calibrates it and changes no weight.
"""

import lightning as L
import matplotlib.pyplot as plt

from ccle_torch import CCLECallback
from ccle_torch.demo import DemoData, DemoModel
from ccle_torch.plots import plot_coverage, plot_sets

L.seed_everything(0)
model, data = DemoModel(), DemoData(bias=1.5)
quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "devices": 1}
L.Trainer(max_epochs=10, **quiet).fit(model, data)

L.Trainer(callbacks=[CCLECallback(alpha=0.1)], **quiet).validate(model, data, verbose=False)

x, y = data.test.tensors
sets = model.predict_sets(x)
head = model.prediction_ellipsoid
ball = head.ball(sets.prediction)
raw, corrected = ((y - point).square().mean().sqrt() for point in (sets.prediction, sets.center))
relative = sets.size().mean() / ball.size().mean()
print(f"RMSE {raw:.3f} raw, {corrected:.3f} corrected")
print(f"coverage {sets.contains(y).float().mean():.3f}, at {relative:.2f} of the ball's size")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), width_ratios=[3, 2], layout="constrained")
plot_sets(sets[:4], y[:4], ball[:4], ax=left)
plot_coverage(head.p_value(x, sets.prediction, y), head.calibration_rows, ax=right)
figure.savefig("biased_network.png", dpi=90)
