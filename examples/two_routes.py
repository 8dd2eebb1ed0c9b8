"""A union of ellipsoids, for a future with several modes; drawn to two_routes.png.

Simulated vehicles reach a junction and turn left or right. A predictor that minimises squared error points between the
two roads, and one ellipsoid has to span both.
"""

import matplotlib.pyplot as plt
import torch

from ccle_torch import PredictionEllipsoid
from ccle_torch.plots import plot_sets

torch.manual_seed(0)


def trips(count):
    """Speed and place in the lane, the mean position three seconds later, and the true one."""
    speed = 8 + 4 * torch.rand(count)
    lane = torch.rand(count) - 0.5
    chance_of_right = (4 * lane).sigmoid()
    direction = torch.where(torch.rand(count) < chance_of_right, 1.0, -1.0)
    position = torch.stack([2 * speed * direction, 1.5 * speed], 1)
    mean = torch.stack([2 * speed * (2 * chance_of_right - 1), 1.5 * speed], 1)
    return torch.stack([speed, lane], 1), mean, position + torch.randn(count, 2) * torch.tensor([2.0, 1.0])


head = PredictionEllipsoid(components=4).tune(*trips(1500)).calibrate(*trips(1000))

features, prediction, target = trips(1000)
results = {"one ellipsoid": head(features, prediction), "union": head.union(features, prediction)}
figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharex=True, sharey=True, layout="constrained")
for ax, (name, sets) in zip(axes, results.items(), strict=True):
    print(f"{name:13} coverage {sets.contains(target).float().mean():.3f}, mean area {sets.volume().mean():.0f}")
    plot_sets(sets[:2], target[:2], ax=ax).set(title=name, xlabel="metres to the right", ylabel="metres ahead")
figure.savefig("two_routes.png", dpi=90)
