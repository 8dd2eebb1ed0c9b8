import numpy as np
import pytest
import torch
from chemprop import models, nn
from chemprop.data import MoleculeDatapoint, MoleculeDataset, MulticomponentDataset, build_dataloader

from ccle_torch import CCLECallback, load_calibrated
from tests.integration.adapters.tools import assert_covers, assert_predicts, library_example, passed_on
from tests.lightning_tools import trainer


def molecules(count, seed, missing=0.0):
    """Chains whose targets follow their atoms and one descriptor."""
    rng, points = np.random.default_rng(seed), []
    for _ in range(count):
        chain, descriptor = "".join(rng.choice(["C", "CO", "CN"], rng.integers(1, 5))), rng.normal(50, 10, 1)
        y = np.array([100 + 14 * len(chain) + descriptor[0], 20 * chain.count("O")]) + rng.normal(size=2)
        points.append(MoleculeDatapoint.from_smi(chain, np.where(rng.random(2) < missing, np.nan, y), x_d=descriptor))
    return MoleculeDataset(points)


def build(training, *others, predictor=nn.RegressionFFN):
    """A model, with the data sets scaled as the library asks."""
    targets, descriptors = training.normalize_targets(), training.normalize_inputs("X_d")
    for other in others:
        other.normalize_targets(targets)
        other.normalize_inputs("X_d", descriptors)
    unscale, scale = (
        nn.UnscaleTransform.from_standard_scaler(targets),
        nn.ScaleTransform.from_standard_scaler(descriptors),
    )
    output = predictor(n_tasks=2, input_dim=9, hidden_dim=16, output_transform=unscale)
    return models.MPNN(
        nn.BondMessagePassing(d_h=8), nn.NormAggregation(norm=5), output, max_lr=0.03, X_d_transform=scale
    )


def test_the_manuals_example():
    training, validation, test = molecules(200, 0), molecules(300, 1), molecules(500, 2)
    model, names = build(training, validation), {"training": training, "validation": validation, "molecules": test}
    found = library_example("chemprop", epochs=4, model=model, build_dataloader=build_dataloader, **names)
    runner, loader = trainer(CCLECallback()), build_dataloader(test, shuffle=False)
    assert_predicts(found["sets"], torch.cat(trainer().predict(model, loader)))
    hits = found["sets"].contains(test.Y)
    assert_covers(hits, 300)
    assert runner.test(model, loader, verbose=False)[0]["ccle/test_coverage"] == pytest.approx(hits.float().mean())
    runner.save_checkpoint("model.ckpt")
    loaded = load_calibrated(models.MPNN, "model.ckpt")
    torch.testing.assert_close(loaded.predict_sets(found["batch"][:3]).center, found["sets"].center)


def test_scaled_and_unscaled_rows_give_one_head_despite_missing_labels():
    scaled, raw = molecules(150, 1, missing=0.2), molecules(150, 1, missing=0.2)
    model, centres = build(molecules(50, 0), scaled, predictor=nn.MveFFN), []
    query = next(iter(build_dataloader(molecules(20, 2), shuffle=False)))
    for rows in (scaled, raw):
        trainer(CCLECallback()).validate(model, build_dataloader(rows, shuffle=False), verbose=False)
        centres.append(model.predict_sets(query, mask=torch.tensor([True, False]).expand(20, 2)).center)
    torch.testing.assert_close(*centres, rtol=1e-3, atol=1e-2)


def test_several_components():
    rows = MulticomponentDataset([molecules(40, 0), molecules(40, 1)])
    unscale = nn.UnscaleTransform.from_standard_scaler(rows.normalize_targets())
    passing = nn.MulticomponentMessagePassing([nn.BondMessagePassing(d_h=4) for _ in range(2)], 2)
    output = nn.RegressionFFN(n_tasks=2, input_dim=9, hidden_dim=4, output_transform=unscale)
    model, loader = (
        models.MulticomponentMPNN(passing, nn.MeanAggregation(), output, X_d_transform=nn.ScaleTransform([50], [10])),
        build_dataloader(rows, shuffle=False),
    )
    trainer(CCLECallback()).validate(model, loader, verbose=False)
    assert_predicts(model.predict_sets(next(iter(loader))), torch.cat(trainer().predict(model, loader)))


def test_a_classifier_is_refused():
    model = models.MPNN(nn.BondMessagePassing(d_h=4), nn.MeanAggregation(), nn.BinaryClassificationFFN(2, input_dim=5))
    with pytest.raises(ValueError, match=r"MPNN.*regression"):
        trainer(CCLECallback(), num_sanity_val_steps=0).fit(model, *[build_dataloader(molecules(9, 0))] * 2)


def test_training_is_unchanged():
    weights = []
    for callbacks in ([], [CCLECallback()]):
        torch.manual_seed(0)
        rows = molecules(40, 0), molecules(40, 1)
        model = build(*rows)
        trainer(*callbacks).fit(model, *(build_dataloader(part, 20, shuffle=False) for part in rows))
        weights.append(model.state_dict())
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.mark.parametrize("predictor", [nn.MveFFN, nn.EvidentialFFN, nn.QuantileFFN])
def test_a_predictors_own_spread_is_passed_on(predictor):
    rows = molecules(60, 1)
    model, loader = build(molecules(30, 0), rows, predictor=predictor), build_dataloader(rows, shuffle=False)
    trainer(CCLECallback()).validate(model, loader, verbose=False)
    batch = next(iter(loader))
    mean, second, *rest = model.eval()(*batch[:3]).detach().unbind(-1)
    variance = rest[1] * (1 + second) / (second * rest[0]) if rest else second
    reach = second / 2 if predictor is nn.QuantileFFN else 1.644854 * variance.sqrt()
    torch.testing.assert_close(passed_on(model, batch, 0.95), mean + reach, rtol=1e-4, atol=1e-4)
