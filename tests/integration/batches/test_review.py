"""Warnings of leaks, padding, unused masks and units: given when due, and only then."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from ccle_torch import CCLECallback, CoverageWarning, Reading
from ccle_torch.integration.checks import leaks, preflight
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.rows.collection import FIRST_BATCHES
from tests.devices import DEVICE, Accelerator, on_device
from tests.integration.batches.tools import Given, batches, reviewed, validated
from tests.lightning_tools import trainer

_generator = torch.Generator().manual_seed(0)
NOISE, UNIFORM = torch.randn(120, 12, generator=_generator), torch.rand(120, 6, generator=_generator)
WALKS = (1 + 0.02 * NOISE.cumsum(1)) * 10 ** (4 * UNIFORM[:, :1])  # the last value all but equals the target
PAST, FUTURE = WALKS[:, :6], WALKS[:, 6:]
CARRIERS = {
    "copy": lambda x, y: y,
    "standardised": lambda x, y: (y - 40) / -7,
    "logarithm": lambda x, y: y.log(),
    "scaled by row": lambda x, y: (y - x.mean(1, keepdim=True)) / x.std(1, keepdim=True),
    "shifted": lambda x, y: torch.cat([x[:, -1:], y[:, :-1]], 1),
    "shifted and scaled by row": lambda x, y: torch.cat([x[:, -1:], y[:, :-1]], 1) / x.mean(1, keepdim=True),
}


def said(model, make, columns=(PAST, FUTURE), size=25, **options):
    reader = Reader(**{"features": "auto", **options})
    return " ".join(reviewed(reader, model, list(batches(make, columns, size))[:FIRST_BATCHES]))


def with_carrier(carrier):
    """The decoder's channel 0 is known, and its channel 1 is not."""
    return lambda x, y: ({"past": x, "decoder": torch.stack([x.flip(1), carrier(x, y)], 2)}, y)


@pytest.mark.parametrize("size", [1, 25])
@pytest.mark.parametrize("carrier", CARRIERS.values(), ids=CARRIERS)
def test_dependence_on_the_target_in_any_form(carrier, size):
    make, honest = with_carrier(carrier), Given(lambda past, decoder: past + decoder[..., 0])
    forced = Given(lambda past, decoder: past + decoder[..., 1].cumsum(1))
    assert "prediction depends on the target, as with teacher forcing, through batch[0]['decoder']" in said(
        forced, make, size=size
    )
    assert "`features` depends on the target" in said(honest, make, size=size, features="input")
    assert not said(honest, make, size=size)
    assert not said(honest, make, size=size, features=lambda inputs: inputs["decoder"][..., 0])


def test_a_past_that_agrees_with_the_future_to_four_digits():
    paths = 5000 * UNIFORM[:, :1] + 0.1 * NOISE.cumsum(1)
    ramps = (1 + UNIFORM[:, :1]) * torch.arange(12) + 5e-4 * NOISE
    for series in (paths, ramps):
        columns = series.split(6, 1)
        assert not said(Given(lambda past, decoder: past), with_carrier(CARRIERS["standardised"]), columns)
        assert said(Given(lambda past, decoder: decoder[..., 1]), with_carrier(CARRIERS["standardised"]), columns)


def test_a_target_inside_the_only_input():
    model = Given(lambda series: series[:, :6])
    assert "`features` depends" in said(model, lambda x, y: {"series": torch.cat([x, y], 1), "y": y})
    assert "`features` depends" in said(model, lambda x, y: (torch.cat([x, y], 1), y), features=torch.clone)
    assert not said(model, lambda x, y: (torch.cat([x, y], 1), y))


def test_teacher_forcing_behind_a_gate_that_starts_at_zero():
    model = Given(lambda past, decoder: past + model.unused * decoder[..., 1])
    gate = model.unused
    assert "teacher forcing" in said(model, with_carrier(CARRIERS["shifted"]))
    assert model.unused is gate
    assert not gate.any()


def test_rows_along_the_second_axis():
    for axis in (0, 1):
        loader = DataLoader(NOISE.view(-1, 6, 2), 16, collate_fn=lambda rows: [torch.stack(rows, axis)] * 2)  # noqa: B023
        messages = reviewed(Reader(), Given(lambda x: x), list(loader)[:3], loader)
        assert ["along axis 1" in message for message in messages] == [True] * axis


def test_a_reader_that_uses_the_target():
    def read(model, batch):
        return Reading(batch[0], batch[1], scale=batch[1].std(1))

    assert "`scale` depends on the target through batch[1]" in said(Given(), lambda *rows: rows, reader=read)


def test_a_model_that_samples_is_judged_on_one_draw():
    make = with_carrier(CARRIERS["copy"])
    assert not said(Given(lambda past, decoder: past + torch.randn_like(past)), make)
    assert said(Given(lambda past, decoder: decoder[..., 1] + torch.randn_like(past)), make)


@pytest.mark.parametrize("sanity", [0, 2])
def test_teacher_forcing_is_told_before_training(sanity):
    runner, loader = (
        trainer(CCLECallback(), num_sanity_val_steps=sanity),
        batches(with_carrier(CARRIERS["shifted"]), (PAST, FUTURE)),
    )
    model = Given(lambda past, decoder: decoder[..., 1])
    model.training_step = lambda *_: 1 / 0
    with pytest.warns(UserWarning, match="teacher forcing"), pytest.raises(ZeroDivisionError):
        runner.fit(model, loader, loader)


def test_unused_masks():
    columns, model = (PAST, FUTURE, UNIFORM > 0.3), Given(lambda x: x)
    assert "pass `mask='y_mask'`" in said(model, lambda x, y, m: {"x": x, "y": y, "y_mask": m.float()}, columns)
    assert "pass `mask=2`" in said(model, lambda x, y, m: (x, y, m[:, 0]), columns, unpack=(0, 1))
    assert "`mask=lambda batch: batch[1][1]`" in said(model, lambda x, y, m: (x, (y, m)), columns)
    assert not said(model, lambda x, y, m: (x, y, m), columns, mask=2)
    assert not said(model, lambda x, y, m: (x, y, m[:, 0]), columns, groups=-1)
    assert not said(model, lambda x, y, m: {"x": x, "y": y, "holiday": m, "mask": torch.ones_like(m)}, columns)
    assert not said(model, lambda x, y, m: {"x": x, "y": y, "past_observed_mask": m}, columns)


def test_unused_lengths():
    columns, model = (PAST, FUTURE, (6 * UNIFORM[:, 0]).ceil().long()), Given(lambda x: x)
    assert "< batch['lengths'][:, None]" in said(model, lambda x, y, n: {"x": x, "y": y, "lengths": n}, columns)
    assert not said(model, lambda x, y, n: {"x": x, "y": y, "lengths": n + 10, "input_lengths": n}, columns)


RAGGED = torch.arange(6) <= 6 * UNIFORM[:, :1]


@pytest.mark.parametrize(
    ("target", "value"),
    [
        (NOISE[:, :6].where(UNIFORM > 0.1, -100), -100.0),
        (FUTURE.where(UNIFORM > 0.1, -1), -1.0),
        (NOISE[:, :6].where(RAGGED, 0), 0.0),
        (NOISE[:, :6].where(RAGGED, 0).where(RAGGED | (torch.arange(6) < 5), torch.nan), 0.0),
        ((5 * UNIFORM).ceil().where(NOISE[:, :6] < 1.5, -1), -1.0),  # ratings
        (NOISE[:, :6].sign(), None),
        (NOISE[:, :6].relu(), None),  # many true zeros
        (NOISE[:, :6].round(), None),
        ((2 - UNIFORM.cumsum(1)).relu(), None),  # a stock that runs out
        (UNIFORM.cumsum(1).clamp(max=2), None),
        (nn.functional.pad(NOISE[:, :5], (0, 1), value=-999), None),  # a constant output is predicted exactly
    ],
)
def test_padding_values(target, value):
    message = said(Given(lambda x: x), lambda *rows: rows, (NOISE[:, 6:], target))
    assert (f"pass `mask={value}`" in message) if value is not None else not message
    assert not said(Given(lambda x: x), lambda *rows: rows, (NOISE[:, 6:], target), mask=value)


@pytest.mark.parametrize("missing", [False, True])
def test_zeros_apart_from_the_rest_are_missing_if_the_model_ignores_them(missing):
    target = (20 + NOISE[:, :6]) * (UNIFORM > 0.4)
    message = preflight.of_rows({"prediction": NOISE[:, 6:] + (20 if missing else 12), "target": target})
    assert "`mask=0.0`" in message if missing else message is None


@pytest.mark.parametrize("missing", [False, True])
def test_so_are_zeros_just_below_the_rest(missing):
    level = 3 + 4 * UNIFORM
    is_seen = torch.rand(level.shape, generator=torch.Generator().manual_seed(1)) > 0.2
    prediction = level if missing else 0.8 * level
    message = preflight.of_rows({"prediction": prediction, "target": (level + 0.1 * NOISE[:, :6]) * is_seen})
    assert "`mask=0.0`" in message if missing else message is None


@pytest.mark.parametrize(
    ("prediction", "target", "wrong"),
    [
        (lambda z: z, lambda z: 100 + 10 * z, True),
        (lambda z: 100 + 10 * z, lambda z: z, True),
        (lambda z: z, lambda z: 10 * z, True),
        (lambda z: 10 * z, lambda z: z, True),
        (lambda z: 0.5 * z + 1, lambda z: z, False),  # a bias, which the correction is for
        (lambda z: 200 + z, lambda z: 200 + 10 * z, False),  # one that has only begun to learn
        (lambda z: 0.01 * z.flip(0), lambda z: z, False),  # a model that knows nothing
        (lambda z: 0.2 * z.flip(0), lambda z: 100 + 10 * z, False),
        (lambda z: 0.2 * z.flip(0), lambda z: 0.01 * z, False),
        (lambda z: 100 + z.flip(0), lambda z: z, True),  # no network starts out there
    ],
)
def test_units(prediction, target, wrong):
    signal = NOISE[:, :6]
    message = preflight.of_rows({"prediction": prediction(signal), "target": target(signal + 0.3 * NOISE[:, 6:])})
    assert "different units" in message if wrong else message is None


def test_a_run_tells_of_units():
    with pytest.warns(UserWarning, match="different units.*`reader`"):
        validated(Given(lambda x: x), batches(lambda x: (x, 100 + 10 * x + x.flip(1)), [NOISE]))


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(("level", "unit"), [(0, 4), (100, 10)])
def test_the_training_loss_tells_scaling_in_the_step_from_a_model_that_is_still_learning(level, unit, scaled, recwarn):
    x, y = NOISE[:, :6], level + unit * (NOISE[:, :6] + 0.6 * NOISE[:, 6:])
    model = Given(lambda x: 0.9 * x)
    seen = (y - y.mean()) / y.std() if scaled else y
    model.training_step = lambda *_: (model(x) - seen).square().mean() + model.unused.sum()
    loaders = (batches(lambda *rows: rows, (x, y)) for _ in range(2))
    trainer(CCLECallback(), accumulate_grad_batches=5).fit(model, *loaders)
    assert any("different units" in str(warning.message) for warning in recwarn) == scaled


@pytest.mark.parametrize("axis", [1, 3])
def test_a_target_that_is_a_channel_of_a_large_image(axis):
    columns = torch.randn(2, 16, 1, 80, 80, generator=torch.Generator().manual_seed(0))

    def make(x, y):
        return {"image": torch.cat([x, 3 * y + 1, x], 1).movedim(1, axis), "y": y}

    for channel in (0, 1):
        model = Given(lambda image: image.select(axis, channel)[:, None])  # noqa: B023
        assert ("depends on the target" in said(model, make, columns, 8, features=None)) == (channel == 1)


def test_the_checks_make_no_float64_on_the_device():
    model, make = Given(lambda past, decoder: decoder[..., 1]), with_carrier(CARRIERS["shifted"])
    with Accelerator(float64=False) as device:
        assert "teacher forcing" in said(on_device(model), make, (PAST.to(DEVICE), FUTURE.to(DEVICE)))
    assert not device.refused


def test_a_check_that_fails_says_so(monkeypatch):
    monkeypatch.setattr(leaks, "_by_column", lambda *_: 1 / 0)
    message = said(Given(lambda past, decoder: past), with_carrier(CARRIERS["copy"]))
    assert "could not be checked for a target among the inputs. ZeroDivisionError" in message


def test_errors_that_are_all_zero_get_one_message():
    with pytest.warns(CoverageWarning) as caught:
        validated(Given(lambda x: x), batches(lambda x: (x, x), [NOISE]))
    assert ["no width" in str(warning.message) for warning in caught if warning.category is CoverageWarning] == [True]


def test_a_leak_is_found_behind_rounding_noise_and_a_reused_output_buffer():
    rng, buffer = np.random.default_rng(0), torch.empty(25, 6)

    def noisy(values):
        return buffer[: len(values)].copy_(values * torch.tensor(1 + 1e-6 * rng.normal(size=values.shape)))

    make = with_carrier(CARRIERS["copy"])
    assert "teacher forcing" in said(Given(lambda past, decoder: noisy(decoder[..., 1])), make)
    assert not said(Given(lambda past, decoder: noisy(past)), make)


SIGNAL, ERROR, CHANCE = *torch.randn(2, 900, 2, generator=_generator), torch.rand(900, 2, generator=_generator)
NOISY = SIGNAL + 0.15 * ERROR


@pytest.mark.parametrize(
    ("prediction", "target", "code"),
    [
        (SIGNAL, NOISY.where(CHANCE > 0.04, 0), 0.0),
        (20 + 9 * SIGNAL, (20 + 9 * NOISY).where(CHANCE > 0.02, 9.5), 9.5),
        (10 * SIGNAL, (10 * NOISY).mul(10).round().div(10).where(CHANCE > 0.1, -9), -9.0),  # a rounded measurement
        (0 * SIGNAL, NOISY.where(CHANCE > 0.04, 0), None),  # nothing can be told of a model that knows nothing
        (SIGNAL.clamp(max=1), NOISY.clamp(max=1), None),
        (SIGNAL, NOISY.clamp(max=1), None),  # a cap that the model overshoots
        (SIGNAL, NOISY.where(NOISY.abs() > 0.3, 0), None),  # a dead zone
        (SIGNAL.exp(), NOISY.exp().where(CHANCE > 0.3, 0), None),  # days without a sale
        (3 * SIGNAL, (3 * NOISY).round(), None),
    ],
)
def test_a_code_within_the_targets_range(prediction, target, code):
    message = preflight.of_rows({"prediction": prediction, "target": target})
    assert message is None if code is None else f"`mask={code}`" in message


def test_padding_gets_one_message_in_a_whole_fit(recwarn):
    rows = batches(lambda *rows: rows, (SIGNAL, NOISY.where(CHANCE > 0.3, -100)), 100)
    trainer(CCLECallback()).fit(Given(lambda x: x), list(rows), rows)
    assert ["`mask=-100.0`" in str(w.message) for w in recwarn if w.category is CoverageWarning] == [True]
