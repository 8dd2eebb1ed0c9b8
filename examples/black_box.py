"""Sets around any predictor, with no Trainer: here a scikit-learn forest, in the three modes.

It predicts a car's fuel economy and acceleration. The data are the StatLib cars, as shipped in vega_datasets.
"""

import numpy as np
import torch
from sklearn.ensemble import RandomForestRegressor
from vega_datasets import local_data

from ccle_torch import PredictionEllipsoid

cars = local_data.cars().dropna()
x = cars[["Cylinders", "Displacement", "Horsepower", "Weight_in_lbs"]].to_numpy(float)
y = cars[["Miles_per_Gallon", "Acceleration"]].to_numpy(float)
order = np.random.default_rng(0).permutation(len(x))
train, holdout, calibration, test = np.split(order, [140, 190, 290])

black_box = RandomForestRegressor(min_samples_leaf=5, random_state=0).fit(x[train], y[train]).predict


def rows(part):
    return x[part], black_box(x[part]), y[part]


heads = {
    "plain": PredictionEllipsoid(),
    "tuned": PredictionEllipsoid().tune(*rows(train), holdout=rows(holdout)),
    "adaptive": PredictionEllipsoid(adaptive=True).tune(*rows(train), holdout=rows(holdout)),
}
features, prediction, target = rows(test)
for name, head in heads.items():
    sets = head.calibrate(*rows(calibration))(features, prediction)
    relative = sets.size().mean() / head.ball(prediction).size().mean()
    print(f"{name:9} coverage {sets.contains(target).float().mean():.3f}, at {relative:.2f} of the ball's size")

torch.save(heads["adaptive"].state_dict(), "head.pt")
restored = PredictionEllipsoid()
restored.load_state_dict(torch.load("head.pt"))
print(restored(features, prediction))
