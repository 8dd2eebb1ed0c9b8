"""Frozen modules against eager sets, under torch.export and ONNX Runtime."""

import onnxruntime
import pytest
import torch

from ccle_torch import CCLECallback, PredictionEllipsoid, freeze
from tests.lightning_tools import TEST, VAL, Model, data, loader, predict, trainer

QUERIES = TEST[0] * torch.cat([torch.ones(183), torch.logspace(0, 3, 20)])[:, None]


class WithCovariance(Model):
    def forward(self, x):
        root = x[:, :2, None] * x[:, None, 1:].tanh()
        return self.net(x), root.tanh() @ root.tanh().mT + torch.eye(2), 1 + x[:, 0].abs()


CASES = {
    "default": {},
    "joint": {"score": "joint", "min_volume": 0.01, "features": "net.2"},
    "no features": {"features": None, "inverse_transform": lambda y: 3 * y + 1},
    "groups": {"groups": lambda batch: (batch[0][:, 0] > 0).long() * 5},
    "covariance": {"prediction": 0, "covariance": 1, "min_volume": 1.0},
    "scale": {"prediction": 0, "scale": 2, "tune": True},
    "adaptive": {"adaptive": True, "progress": False},
}


@pytest.mark.filterwarnings("ignore:In `groups`")
@pytest.mark.parametrize("case", CASES)
def test_exported_graphs_match_eager_mode(case):
    model = WithCovariance() if "prediction" in CASES[case] else Model()
    trainer(CCLECallback(**CASES[case])).validate(model, loader(data(1200, 7), 400), verbose=False)
    arguments = (QUERIES, torch.arange(203) % 3 * 5) if case == "groups" else (QUERIES,)
    frozen, batch = freeze(model, alpha=0.2), torch.export.Dim("batch")
    example, shapes = tuple(column[:5] for column in arguments), [{0: batch}] * len(arguments)
    program = torch.export.export(frozen, example, dynamic_shapes=shapes)
    torch.onnx.export(frozen, example, "model.onnx", dynamic_shapes=shapes, dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession("model.onnx")
    for rows in (1, 203):
        given = [column[:rows] for column in arguments]
        sets = model.predict_sets(given[0], 0.2, *given[1:])
        feed = {node.name: column.numpy() for node, column in zip(session.get_inputs(), given, strict=True)}
        for outputs in (frozen(*given), program.module()(*given), map(torch.tensor, session.run(None, feed))):
            torch.testing.assert_close(tuple(outputs), (sets.center, sets.radius, sets.matrix), rtol=1e-3, atol=1e-4)
    assert model.training
    assert all(parameter.requires_grad for parameter in model.parameters())


def test_a_plain_module_with_its_own_head():
    model = Model()
    head = PredictionEllipsoid().calibrate(VAL[0], predict(model, VAL[0]), VAL[1])
    center, radius, _ = freeze(model.net, head=head)(QUERIES)
    sets = head(QUERIES, predict(model, QUERIES))
    torch.testing.assert_close((center, radius), (sets.center, sets.radius))
    with pytest.raises(ValueError, match="not calibrated"):
        freeze(model)
