"""The `reader` protocol, and the `mask` and `weights` options."""

import math

import pytest
import torch

from ccle_torch import CCLECallback, PredictionEllipsoid, Reading, load_calibrated
from tests.integration.adapters.tools import assert_covers_at_every_level, example, series
from tests.integration.batches.tools import SLOPE, Given, assert_by_hand, batches, validated
from tests.lightning_tools import TEST, VAL, assert_same_sets, trainer

SEEN, ASKED = (torch.rand(len(x), 2, generator=torch.Generator().manual_seed(0)) > 0.3 for x, _ in (VAL, TEST))


def by_hand(**given):
    return PredictionEllipsoid().calibrate(VAL[0], VAL[0] @ SLOPE, VAL[1], **given)


def test_the_manuals_reader():
    def loader(values):
        return batches(lambda rows: {"past": rows[:, :12], "future": rows[:, 12:]}, [torch.tensor(values)], 100)

    names = {"train": loader(series(10, 0)), "validation": loader(series(300, 1)), "model": Given(lambda x: x[:, 6:10])}
    test = series(600, 2)
    sets = example("Your own reader", past=torch.tensor(test[:, :12]), **names)["sets"]
    assert_covers_at_every_level(sets, test, 300)


class Reads(Given):
    def read(self, batch):
        x = batch["in"]
        return Reading(10 * self(x), batch.get("out"), features=x, scale=1 + x[:, 0].abs(), groups=x[:, 1] > 0)


@pytest.mark.parametrize("reader", ["read", Reads.read])
def test_a_reader_through_a_checkpoint(reader):
    runner = trainer(CCLECallback(reader=reader))
    runner.validate(Reads(), batches(lambda x, y: {"in": x, "out": 10 * y}), verbose=False)
    runner.save_checkpoint("a.ckpt")
    if callable(reader):
        with pytest.raises(ValueError, match="reader="):
            load_calibrated(Reads, "a.ckpt")
    model = load_calibrated(Reads, "a.ckpt", **({"reader": reader} if callable(reader) else {}))
    given, asked = (
        {"features": x, "prediction": 10 * x @ SLOPE, "scale": 1 + x[:, 0].abs(), "groups": x[:, 1] > 0}
        for x in (VAL[0], TEST[0])
    )
    expected = PredictionEllipsoid().calibrate(**given, target=10 * VAL[1])(**asked)
    assert_same_sets(model.predict_sets({"in": TEST[0].numpy()}), expected, 1e-3)


def test_readers_and_masks_that_are_wrong():
    with pytest.raises(ValueError, match="`unpack` is shorthand"):
        CCLECallback(reader="read", unpack=(0, 1))
    with pytest.raises(ValueError, match="`mask` must be"):
        CCLECallback(mask=True)
    for options, message in [
        ({"reader": lambda model, batch: batch}, "must return a `ccle_torch.Reading`, got a tuple"),
        ({"reader": lambda model, batch: Reading(model(batch[0]))}, "`target`"),
        ({"mask": lambda batch: batch[0] > 0}, r"`mask` has shape \(25, 3\)"),
        ({"mask": lambda batch: batch[1]}, "only True and False"),
    ]:
        with pytest.raises(ValueError, match=message):
            validated(Given(), batches(lambda *rows: rows), **options)


@pytest.mark.parametrize(
    ("make", "option"),
    [
        (lambda x, y, seen: {"x": x, "y": y.where(seen, 1e9), "seen": seen}, "seen"),
        (lambda x, y, seen: (x, y.where(seen, 1e9), seen.float()), -1),
        (lambda x, y, seen: (x, (y.where(seen, 1e9), seen)), lambda batch: batch[1][1]),
        (lambda x, y, seen: (x, y.where(seen, math.nan)), math.nan),
        (lambda x, y, seen: (x, y.where(seen, -100)), -100),
        (lambda x, y, seen: (x, y.where(seen, 0)), 0),
    ],
)
def test_masks_by_element(make, option):
    model = validated(Given(), batches(make, (*VAL, SEEN)), mask=option)
    expected = by_hand(mask=SEEN)(TEST[0], TEST[0] @ SLOPE, mask=ASKED)
    sets = model.predict_sets(TEST[0], mask=ASKED)
    torch.testing.assert_close(sets.center, expected.center)
    assert torch.equal(sets.contains(TEST[1]), expected.contains(TEST[1]))
    if option == "seen":
        assert torch.equal(model.predict_sets({"x": TEST[0], "seen": ASKED}).mask, ASKED)


def test_one_mask_for_all_rows():
    first = torch.tensor([[True, False]])
    model = validated(Given(), batches(lambda x, y: (x, y.where(first, math.nan))), mask=lambda _: first)
    sets = model.predict_sets(TEST[0], mask=first)
    assert torch.equal(sets.mask, first.expand_as(TEST[1]))
    assert torch.equal(
        sets.contains(TEST[1]), by_hand(mask=first)(TEST[0], TEST[0] @ SLOPE, mask=first).contains(TEST[1])
    )


def test_a_padding_value_is_that_of_the_batch_not_of_original_units():
    loader = batches(lambda x, y, seen: (x, (y / 2).where(seen, -1)), (*VAL, SEEN))
    model = validated(Given(lambda x: x @ SLOPE / 2), loader, mask=-1.0, inverse_transform=lambda y: 2 * y)
    expected = by_hand(mask=SEEN)(TEST[0], TEST[0] @ SLOPE, mask=ASKED)
    torch.testing.assert_close(model.predict_sets(TEST[0], mask=ASKED).center, expected.center)


def test_a_mask_by_row_chooses_calibration_rows_and_leaves_queries_alone():
    rows = SEEN[:, 0]
    model = validated(Given(), batches(lambda x, y, held: {"x": x, "y": y, "held": held}, (*VAL, rows)), mask="held")
    expected = PredictionEllipsoid().calibrate(VAL[0][rows], VAL[0][rows] @ SLOPE, VAL[1][rows])
    assert_same_sets(model.predict_sets({"x": TEST[0], "held": ASKED[:, 0]}), expected(TEST[0], TEST[0] @ SLOPE))


def test_weights_in_calibration_and_prediction():
    def make(x, y):
        return {"x": x, "y": y, "ratio": (0.3 * x[:, 0]).exp()}

    runner, model = trainer(CCLECallback(weights="ratio", return_sets=True)), Given()
    runner.validate(model, batches(make), verbose=False)
    ratio = make(*TEST)["ratio"]
    expected = by_hand(weights=make(*VAL)["ratio"])(TEST[0], TEST[0] @ SLOPE, weights=ratio)
    assert_same_sets(model.predict_sets(TEST[0], weights=ratio), expected)
    assert_same_sets(runner.predict(model, batches(make, TEST, 203))[0], expected)


def test_queries_of_another_length():
    generator = torch.Generator().manual_seed(0)

    def ragged(lengths):
        return [
            (x := torch.randn(20, t, generator=generator), x + torch.randn(20, t, generator=generator)) for t in lengths
        ]

    model = validated(Given(lambda x: x), torch.utils.data.DataLoader(ragged([3, 5, 4] * 5), batch_size=None))
    hits = []
    for x, y in ragged([3, 5, 4] * 10):
        sets, band = model.predict_sets(x), model.predict_intervals(x)
        assert torch.equal(sets.prediction, x)
        assert band.lower.shape == x.shape
        hits.append(torch.stack([sets.contains(y), band.contains(y)], 1))
    assert ((torch.cat(hits).float().mean(0) - 0.9).abs() < 4 * math.sqrt(0.09 * (1 / 300 + 1 / 600))).all()
    longer = torch.zeros(2, 7)
    with pytest.raises(ValueError, match=r"\(7,\).*\(5,\)"):
        model.predict_sets(longer)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_model_that_writes_over_the_target(in_place):
    def forward(batch):
        prediction = batch["x"] @ SLOPE
        batch["energy"] = batch["energy"].copy_(prediction) if in_place and "energy" in batch else prediction
        return batch

    def make(x, y):
        return {"x": x, "energy": y}

    with pytest.raises(ValueError, match=r"target is the prediction itself, because batch\['energy'\]"):
        validated(Given(forward), batches(make), reader=lambda model, b: Reading(model(b)["energy"], b["energy"]))
    model = validated(Given(forward), batches(make), unpack=lambda b: (b, b["energy"]), prediction="energy")
    assert_by_hand(model.predict_sets({"x": TEST[0]}), "prediction")


@pytest.mark.parametrize("from_reader", [False, True])
def test_clusters_calibrate_and_queries_need_none(from_reader):
    def read(model, batch):
        return Reading(model(batch["x"]), batch.get("y"), features=batch["x"], clusters=batch.get("who"))

    who = torch.arange(101) % 50
    loader = batches(lambda x, y, own: {"x": x, "y": y, "who": [f"{i:02}" for i in own.tolist()]}, (*VAL, who))
    model = validated(Given(), loader, **({"reader": read} if from_reader else {"clusters": "who"}))
    expected = by_hand(clusters=who)(TEST[0], TEST[0] @ SLOPE)
    assert_same_sets(model.predict_sets(iter([{"x": TEST[0]}])), expected)
