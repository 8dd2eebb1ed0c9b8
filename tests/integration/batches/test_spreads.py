"""A model's own quantiles, distribution or samples, on their way to the head."""

import pytest
import torch
from scipy import stats
from torch import distributions

from ccle_torch import CCLECallback, PredictionEllipsoid, Reading, load_calibrated
from ccle_torch.integration.reading import spreads
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import arguments
from tests.integration.batches import tools
from tests.integration.batches.tools import SLOPE, Given, assert_by_hand, validated
from tests.lightning_tools import TEST, VAL, data, loader, trainer

LEVELS, MANY = [0.1, 0.5, 0.9], data(600, 4)


def spread(x):
    return (0.1 + 0.3 * x[:, :1].abs()).expand(-1, 2)


def quantiles(x, levels=LEVELS):
    return {level: x @ SLOPE + float(stats.norm.ppf(level)) * spread(x) for level in levels}


def stacked(x):
    return torch.stack(list(quantiles(x).values()), 2)


def members(x):
    return stacked(x).movedim(2, 1)


def as_quantiles(x):
    return {"quantiles": quantiles(x)}


def as_normal(x):
    return {"quantiles": quantiles(x, spreads.LEVELS)}


def as_samples(x):
    return {"samples": members(x)}


class Declared(Given):
    quantiles = torch.tensor(LEVELS)

    def __init__(self, forward=stacked):
        super().__init__(forward)


def read(model, batch):
    x, *rest = batch
    return Reading(x @ SLOPE, *rest, quantiles=distributions.Normal(x @ SLOPE, spread(x)), features=x)


@pytest.mark.parametrize(
    ("model", "options", "given"),
    [
        (Declared(), {}, as_quantiles),
        (Declared(lambda x: {"prediction": x @ SLOPE, "quantiles": stacked(x)}), {}, as_quantiles),
        (Given(stacked), {"quantiles": LEVELS}, as_quantiles),
        (Given(quantiles), {}, as_quantiles),
        (Given(lambda x: (x, quantiles(x))), {"quantiles": 1}, as_quantiles),
        (Given(lambda x: distributions.Normal(x @ SLOPE, spread(x))), {}, as_normal),
        (Given(), {"reader": read}, as_normal),
        (Given(members), {"samples": lambda output: output}, as_samples),
        (Given(lambda x: {"forecast": x @ SLOPE, "samples": members(x)}), {}, as_samples),
    ],
)
def test_the_head_gets_what_the_model_gives(model, options, given):
    (x, y), query = MANY, TEST[0]
    head = PredictionEllipsoid().calibrate(x, x @ SLOPE, y, **given(x))
    found = validated(model, loader(MANY, 150), **options).predict_quantiles(loader([query], 150), [0.2, 0.9])
    expected = head.quantiles(query, query @ SLOPE, [0.2, 0.9], **given(query))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


def test_it_survives_a_checkpoint_and_can_be_turned_off():
    runner, model = trainer(CCLECallback()), Declared()
    runner.validate(model, loader(MANY, 150), verbose=False)
    runner.save_checkpoint("a.ckpt")
    found = load_calibrated(Declared, "a.ckpt").predict_intervals(TEST[0], simultaneous=0.5, side="lower")
    torch.testing.assert_close(found.lower, model.predict_intervals(TEST[0], simultaneous=0.5, side="lower").lower)
    assert_by_hand(validated(Declared(), loader(VAL), quantiles=False).predict_sets(TEST[0]), "input")


def test_an_explicit_scale_and_an_older_reader_pass_on_nothing():
    model = Given(lambda x: distributions.Normal(x @ SLOPE, spread(x)))
    state = Reader(quantiles="auto").state()
    state["values"] = {name: value for name, value in state["values"].items() if name != "quantiles"}
    for reader in (Reader(quantiles="auto", scale="stddev"), Reader.from_state(state, {})):
        assert "quantiles" not in arguments(tools.read(reader, model, VAL)[0])


def test_one_output_keeps_its_axis():
    model = validated(Declared(lambda x: stacked(x)[:, 0]), loader((VAL[0], VAL[1][:, :1])))
    assert model.predict_intervals(TEST[0]).lower.shape == (203, 1)
    assert model.predict_quantiles(TEST[0][:1], LEVELS).shape == (1, 1, 3)


class Sampled(distributions.Normal):
    def icdf(self, value):
        raise NotImplementedError

    @property
    def stddev(self):
        raise NotImplementedError


ONES = torch.ones(500, 2)


@pytest.mark.parametrize(
    ("distribution", "law", "tolerance"),
    [
        (distributions.Independent(distributions.LogNormal(0 * ONES, 1), 1), stats.lognorm(1), 1e-4),
        (distributions.MultivariateNormal(ONES, torch.tensor([[4.0, 1], [1, 4]])), stats.norm(1, 2), 1e-4),
        (distributions.StudentT(0.5, ONES, 3), stats.norm(1, 3), 1e-4),
        (Sampled(ONES, 1), stats.norm(1, 1), 0.06),  # the rank's bias, and four standard errors of 0.15 / sqrt(1000)
    ],
)
def test_a_distribution_becomes_quantiles(distribution, law, tolerance):
    state = torch.get_rng_state()
    found = arguments(spreads.columns(Reading(ONES, quantiles=distribution)))["quantiles"]
    assert {q: float(v.mean()) for q, v in found.items()} == pytest.approx(
        {q: law.ppf(q) for q in found}, abs=tolerance
    )
    assert torch.equal(torch.get_rng_state(), state)


def test_totals_follow_the_first_paths_of_many():
    noise = torch.randn(100, 3, generator=torch.Generator().manual_seed(0))

    def paths(x):
        """The two outputs move together where the first input is positive, and against each other elsewhere."""
        together = noise[:, :1] * torch.stack([torch.ones(len(x)), x[:, 0].sign()], 1)[:, None]
        return (x @ SLOPE)[:, None] + together + 0.3 * noise[:, 1:]

    x, query = MANY[0], TEST[0]
    y = paths(x)[torch.arange(len(x)), torch.randint(100, (len(x),), generator=torch.Generator().manual_seed(1))]
    model = validated(Given(lambda x: {"forecast": x @ SLOPE, "samples": paths(x)}), loader((x, y), 150))
    found = model.predict_intervals(query, project=[1.0, 1.0])
    head = PredictionEllipsoid().calibrate(x, x @ SLOPE, y, samples=paths(x)[:, :64])
    expected = head.intervals(query, query @ SLOPE, project=[1.0, 1.0], samples=paths(query)[:, :64])
    torch.testing.assert_close(found.bounds(), expected.bounds(), rtol=1e-4, atol=1e-4)
    assert found.width[query[:, 0] > 0].mean() > 2 * found.width[query[:, 0] < 0].mean()


def test_a_reader_stored_without_that_choice_still_makes_quantiles():
    model = validated(Given(lambda x: {"forecast": x @ SLOPE, "samples": members(x).repeat(1, 20, 1)}), loader(MANY))
    state = model._ccle_attachment.reader.state()
    del state["values"]["chosen"]["paths"]
    found = arguments(Reader.from_state(state, {}).query(model, TEST[0]))
    assert "quantiles" in found
    assert "samples" not in found


def test_many_draws_become_quantiles():
    draws = torch.arange(101.0).flip(0)[None, :, None].expand(500, -1, 2)
    found = arguments(spreads.columns(Reading(ONES, samples=draws)))["quantiles"]
    assert {level: values.unique().item() for level, values in found.items()} == {q: round(100 * q) for q in found}


@pytest.mark.parametrize(
    ("forward", "options", "message"),
    [
        (stacked, {"quantiles": [0.5, 50.0]}, "`quantiles` must be"),
        (stacked, {"quantiles": LEVELS, "samples": 0}, "Both"),
        (lambda x: (x @ SLOPE, stacked(x)), {"prediction": 0, "samples": 1}, r"`samples` has shape \(32, 2, 3\)"),
        (lambda x: (x @ SLOPE, stacked(x)), {"prediction": 0, "quantiles": 1}, "must map levels"),
    ],
)
def test_what_is_neither_is_refused(forward, options, message):
    with pytest.raises(ValueError, match=message):
        validated(Given(forward), loader(VAL), **options)
