"""A live model's fingerprint is hashed again when its state may have changed, and only then."""

import copy
import math

import pytest
import torch
from torch import nn

from ccle_torch import CCLECallback, CoverageWarning, attach_head
from ccle_torch.integration.model import fingerprints, identity
from tests.lightning_tools import VAL, Model, assert_same_sets, loader, trainer


@pytest.fixture
def hashes(monkeypatch):
    """Grows by one whenever a whole state is hashed."""
    calls, real = [], fingerprints.fingerprint
    monkeypatch.setattr(fingerprints, "fingerprint", lambda state: (calls.append(1), real(state))[1])
    return calls


def network(max_norm=0.01, dtype=torch.float32, **options):
    torch.manual_seed(0)
    layers = [nn.Embedding(500, 6, max_norm=max_norm, **options), *(nn.Linear(6, 6) for _ in range(40))]
    model = nn.Sequential(*layers).to(dtype)
    model.register_buffer("cache", torch.zeros(3), persistent=False)
    model.register_buffer("missing", torch.tensor([math.nan]))
    return model


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, {"max_norm": 2.5}, {"max_norm": 1.0, "norm_type": 1.0}, {"max_norm": None}])
def test_forward_passes_are_no_change(options, dtype, hashes):
    model = network(dtype=dtype, **options)
    before = identity.afresh(model)
    for rows in torch.randint(500, (20, 200), generator=torch.Generator().manual_seed(0)):
        model(rows)
        model.cache += 1
        assert before.describes(identity.of(model.state_dict(), before, model))
        assert not identity.doubt(model, before)
    assert len(hashes) == 1


def train_one_layer_through_data(model):
    model[17].weight.data.add_(1e-6)


CHANGES = {
    "one value": lambda model: model[3].weight[1, 1].add_(1e-3),
    "one value of the table": lambda model: model[0].weight[77, 2].add_(0.01),
    "a short row of the table": lambda model: model[0].weight[77].mul_(1e-4),
    "the table through data": lambda model: model[0].weight.data.add_(0.01),
    "every layer through data": lambda model: [p.data.mul_(1.001) for p in model[1:].parameters()],
    "the trained layer through data": train_one_layer_through_data,
    "another tensor": lambda model: setattr(model[5].bias, "data", torch.zeros(6)),
    "precision": lambda model: model.half(),
}


def test_the_first_query_notices_one_value_edited_through_data():
    model = Model()
    model.net = nn.Sequential(nn.Linear(3, 300), nn.Linear(300, 2))
    trainer(CCLECallback()).validate(model, loader(VAL), verbose=False)
    model.net[0].weight.data[3, 1] += 1e-3
    with pytest.warns(CoverageWarning, match="stale"):
        model.predict_sets(VAL[0])


@pytest.mark.parametrize("name", CHANGES)
def test_changes_are_noticed(name):
    model = network()
    if "trained" in name:
        model.requires_grad_(False)[17].requires_grad_(True)
    before = identity.afresh(model)
    assert not identity.doubt(model, before)
    with torch.no_grad():
        CHANGES[name](model)
    assert identity.doubt(model, before)
    found = identity.of(model.state_dict(), before, model)
    assert not before.describes(found)
    assert identity.afresh(model).describes(found)


@pytest.mark.filterwarnings("error::ccle_torch.CoverageWarning", "error:.*no head")
@pytest.mark.parametrize("rows", [500, 9000])
def test_a_head_outlasts_the_shrinking_of_an_embeddings_rows_but_no_edit(rows):
    def build():
        model = Model()
        model.net = nn.Sequential(nn.Embedding(rows, 3, max_norm=1.0), nn.Linear(3, 2))
        return model

    model, x = build(), torch.arange(rows)
    trainer(CCLECallback(features=None)).validate(model, loader((x[:101], VAL[1])), verbose=False)
    expected, runner = model.predict_sets(x), trainer()
    model(x)
    runner.strategy.connect(model)
    runner.save_checkpoint("a.ckpt")
    other = build()
    other.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), attach_head(other, "a.ckpt")):
        assert_same_sets(twin.predict_sets(x), expected)
    for layer in (0, 1):
        edited = copy.deepcopy(model)
        edited.net[layer].weight.data[1, 2] += 0.01
        with pytest.raises(CoverageWarning, match="stale"):
            edited.predict_sets(x)
