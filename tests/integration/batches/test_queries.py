"""Loaders and frames as queries."""

import copy
import pickle
from collections import deque

import lightning as L
import pandas as pd
import polars as pl
import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef

from ccle_torch import CCLECallback, CoverageWarning, attach_head, concatenate, save_head
from tests.integration.batches.tools import SLOPE, Given, assert_by_hand, batches, validated
from tests.lightning_tools import TEST, VAL, assert_same_sets, loader, trainer


@pytest.fixture(scope="module")
def model():
    return validated(Given(), loader(VAL))


@pytest.mark.parametrize(
    "query",
    [
        loader(TEST),
        loader(TEST[:1], 1),
        loader((TEST[0], torch.full((203, 7), torch.nan))),
        batches(lambda x: x.numpy(), TEST[:1]),
        (x for x in TEST[0].split(50)),
    ],
)
def test_a_loader_gives_the_sets_of_its_rows(model, query):
    assert_by_hand(model.predict_sets(query), "input")


class Feed:
    """A loader of the user's own, which holds its tensors."""

    def __init__(self, rows, once=False):
        self.rows = rows
        self.batches = iter(rows.split(50)) if once else rows.split(50)

    @classmethod
    def around(cls, inner):
        feed = cls(TEST[0])
        feed.batches = inner
        return feed

    def __iter__(self):
        yield from self.batches


@pytest.mark.parametrize("once", [False, True])
def test_a_loader_of_any_class(model, once):
    assert_by_hand(model.predict_sets(Feed(TEST[0], once)), "input")


def test_a_batch_that_unpacks_is_no_loader():
    class Pair:
        def __init__(self, x, y):
            self.x, self.y = x, y

        def __iter__(self):
            return iter((self.x, self.y))

    model = validated(Given(), batches(Pair))
    assert_by_hand(model.predict_sets(Pair(*TEST)), "input")


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"shuffle": True}, "shuffles"),
        ({"batch_size": 1, "batch_sampler": [[2, 3], [0, 1]]}, None),
        ({"batch_size": 1, "batch_sampler": deque([[2, 3], [0, 1]])}, "shuffles"),
        ({"batch_size": 1, "batch_sampler": deque([[0], [1, 2]])}, None),
        ({"sampler": [5, 3]}, None),
        ({"drop_last": True}, "drop_last"),
        ({"batch_size": 29, "drop_last": True}, None),
    ],
)
def test_a_loader_whose_results_would_not_match_its_rows(model, options, word, recwarn):
    model.predict_sets(loader(TEST, **options))
    said = [str(warning.message) for warning in recwarn if warning.category is CoverageWarning]
    assert [word in message for message in said] == ([True] if word else [])


@pytest.mark.parametrize("wrapped", [iter, Feed.around])
@pytest.mark.parametrize(("options", "word"), [({"shuffle": True}, "shuffles"), ({"drop_last": True}, "drop_last")])
def test_such_a_loader_is_seen_through_a_wrapper(model, wrapped, options, word):
    with pytest.warns(CoverageWarning, match=word):
        model.predict_sets(wrapped(loader(TEST, **options)))


def test_a_batch_sampler_that_drops_rows_in_the_place_of_a_sampler(model):
    with pytest.warns(CoverageWarning, match="drop_last"):
        model.predict_sets(loader(TEST, None, sampler=torch.utils.data.BatchSampler(range(203), 50, drop_last=True)))


def test_every_kind_of_result_from_a_loader(model):
    for ask in (model.predict_intervals, model.predict_union):
        torch.testing.assert_close(ask(loader(TEST), 0.2).bounds(), ask(TEST[0], 0.2).bounds())


def test_a_loaders_batches_are_freed_as_it_goes():
    storages, alive = [], []

    def forward(x):
        alive.append(sum(not storage.expired() for storage in storages))
        storages.append(StorageWeakRef(x.untyped_storage()))
        return x[:, :2]

    model = validated(Given(forward), loader(VAL))
    storages.clear()
    model.predict_sets(loader(TEST, 20))
    assert max(alive[-10:]) <= 1


def test_what_a_loader_cannot_be_given(model):
    with pytest.raises(ValueError, match="no batches"):
        model.predict_sets(iter([]))
    with pytest.raises(ValueError, match=r"CCLECallback\(weights="):
        model.predict_sets(loader(TEST), weights=torch.ones(203))


def test_groups_masks_and_weights_come_from_the_batches():
    def make(x, y):
        return {"x": x, "y": y, "side": x[:, 0] > 0, "seen": x[:, 1:] > -1, "ratio": (0.2 * x[:, 0]).exp()}

    model = validated(Given(), batches(make), groups="side", mask="seen", weights="ratio")
    assert_same_sets(model.predict_sets(batches(make, TEST)), model.predict_sets(make(*TEST)))


def test_an_option_may_take_the_first_item():
    def make(x, y):
        return x[:, 0] > 0, x, y

    model = validated(Given(), batches(make), groups=0)
    assert_same_sets(model.predict_sets(batches(make, TEST)), model.predict_sets(TEST[0], groups=TEST[0][:, 0] > 0))


def test_batches_of_several_lengths_are_padded_to_the_longest():
    generator = torch.Generator().manual_seed(0)
    rows = [(x := torch.randn(30, t, generator=generator), x + x.roll(1, 0)) for t in [3, 5, 4] * 3]
    model = validated(Given(lambda x: x), torch.utils.data.DataLoader(rows, batch_size=None))
    for ask in (model.predict_sets, model.predict_intervals):
        joined = ask(iter([rows[0], rows[2]]))
        assert joined.mask.tolist() == [[True, True, True, False]] * 30 + [[True] * 4] * 30
        torch.testing.assert_close(joined.bounds()[1][:30, :3], ask(rows[0][0]).bounds()[1])


class Scaled(L.LightningDataModule):
    def val_dataloader(self):
        return loader((100 + 30 * VAL[0], VAL[1]))

    def on_after_batch_transfer(self, batch, index):
        assert self.trainer.validating or self.trainer.predicting
        return [(batch[0] - 100) / 30, *batch[1:]]


class Shifting(Given):
    def __init__(self):
        super().__init__(SLOPE.__rmatmul__)

    def on_before_batch_transfer(self, batch, index):
        return [batch[0] + 3, *batch[1:]]


def test_a_loader_goes_through_the_hooks_of_the_model_and_its_data_module():
    model, runner = Shifting(), trainer(CCLECallback())
    runner.validate(model, Scaled(), verbose=False)
    stage, expected = runner.state.stage, model.predict_sets(TEST[0] + 0.1)
    assert_same_sets(model.predict_sets(loader([100 + 30 * TEST[0]])), expected)
    assert runner.state.stage is stage
    assert b"Scaled" not in pickle.dumps(model._ccle_attachment)


def test_a_loaded_head_says_that_it_lacks_its_data_module(recwarn):
    model = Shifting()
    trainer(CCLECallback()).validate(model, Scaled(), verbose=False)
    save_head(model, "head.pt")
    loaded, rows, data = attach_head(Shifting(), "head.pt"), loader([100 + 30 * TEST[0]]), Scaled()
    with pytest.warns(CoverageWarning, match="`on_after_batch_transfer` changed"):
        loaded.predict_sets(rows)
    with pytest.warns(CoverageWarning, match="`on_after_batch_transfer` changed"):
        trainer(CCLECallback(return_sets=True)).predict(loaded, rows)
    recwarn.clear()
    data.predict_dataloader = lambda: rows
    found = trainer(CCLECallback(return_sets=True)).predict(loaded, datamodule=data)
    assert_same_sets(concatenate(found), model.predict_sets(rows))
    assert not [warning for warning in recwarn if warning.category is CoverageWarning]


def test_the_index_of_a_frame_comes_back(model):
    query = pd.DataFrame(TEST[0][:2].numpy(), index=["p", "q"])
    assert model.predict_intervals(query).to_frame()["row_label"].tolist() == ["p", "p", "q", "q"]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_as_the_query(model, frame):
    columns = dict(zip("abc", TEST[0].double().T.numpy(), strict=True))
    assert_by_hand(model.predict_sets(frame(columns)), "input")
    with pytest.raises(ValueError, match="column 'c' holds 'text'"):
        model.predict_sets(frame(columns | {"c": ["text"] * 203}))

    def make(x, y):
        return {"a": x[:, 0], "b": x[:, 1], "c": x[:, 2], "y": y, "side": x[:, 0] > 0}

    named = validated(Given(lambda a, b, c: torch.stack([a, b, c], 1) @ SLOPE), batches(make), groups="side")
    shuffled = frame({"side": columns["a"] > 0, **dict(reversed(columns.items()))})
    assert_same_sets(named.predict_sets(shuffled), named.predict_sets(make(*TEST)))


def test_the_trainer_returns_intervals(model):
    found = trainer(CCLECallback(return_sets="intervals")).predict(copy.deepcopy(model), loader(TEST))
    torch.testing.assert_close(concatenate(found).bounds(), model.predict_intervals(TEST[0]).bounds())


def test_queries_and_tests_need_no_clusters():
    model = validated(Given(), loader((*VAL, torch.arange(101) // 2)), clusters=2)
    expected = model.predict_sets(TEST[0])
    assert_same_sets(model.predict_sets(loader(TEST)), expected)
    (figures,) = trainer(CCLECallback(clusters=2)).test(model, loader(TEST), verbose=False)
    assert figures["ccle/test_coverage"] == pytest.approx(expected.contains(TEST[1]).float().mean().item())


def test_predicted_intervals_are_mapped_back():
    model = validated(Given(), loader(VAL), inverse_transform=torch.exp)
    found = concatenate(trainer(CCLECallback(return_sets="intervals")).predict(model, loader(TEST)))
    torch.testing.assert_close(found.bounds(), model.predict_intervals(TEST[0]).bounds())


class Labelled(torch.Tensor):
    labels = ["u", "v"]  # noqa: RUF012


@pytest.mark.parametrize(
    "named", [lambda y: pd.DataFrame(y.numpy(), columns=["u", "v"]), lambda y: y.as_subclass(Labelled)]
)
def test_frames_of_results_have_the_targets_names(named):
    class Silent(Given):
        def validation_step(self, batch, index):
            pass

    model = validated(Silent(), batches(lambda x, y: (x, named(y)), VAL), inverse_transform=torch.exp)
    save_head(model, "head.pt")
    loaded = attach_head(Silent(), "head.pt", inverse_transform=torch.exp)
    for found in (model.predict_sets(TEST[0]), loaded.predict_intervals(loader(TEST))):
        assert found.to_frame()["output"].tolist() == ["u", "v"] * 203
    assert model.predict_intervals(TEST[0], project=torch.eye(2)).to_frame()["output"].tolist() == [0, 1] * 203


def test_the_order_of_a_loader_that_shuffles_for_workers_is_not_lost():
    x, y = (column.repeat(3, 1) for column in VAL)
    rows = x, y + torch.arange(303)[:, None].div(20).sin()
    with pytest.warns(CoverageWarning, match="order"):
        shuffled, plain = (validated(Given(), loader(rows, shuffle=own, num_workers=int(own))) for own in (True, False))
    assert_same_sets(shuffled.predict_sets(TEST[0]), plain.predict_sets(TEST[0]))
