"""Batches and outputs that need no option, and the advice for those that do."""

import textwrap
import warnings
from collections import UserDict, namedtuple
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import pytest
import torch
from torch.distributions import Cauchy, Normal

import ccle_torch
from ccle_torch import CCLECallback, attach_head, load_calibrated, save_head
from tests.integration.batches.tools import SLOPE, Given, assert_by_hand, batches, validated
from tests.lightning_tools import TEST, VAL, trainer

Named = namedtuple("Named", "a b label", defaults=[None])


@dataclass(slots=True)
class Slotted:
    a: Any
    b: Any
    y: Any = None


def halves(x):
    return {"a": x[:, :1], "b": x[:, 1:]}


def by_name(a, b):
    return torch.cat([a, b], 1) @ SLOPE


def forced(a, b, y=None):
    return by_name(a, b) if y is None else y


@pytest.mark.parametrize(
    ("make", "forward"),
    [
        (lambda x, y: {**halves(x), "id": ["r"] * len(x), "y": y}, by_name),
        (lambda x, y: {**halves(x), "y": y}, forced),
        (lambda x, y: UserDict(halves(x), labels=y), lambda **inputs: by_name(**inputs)),
        (lambda x, y: {**halves(x), "future_values": y}, lambda batch: by_name(**batch)),
        (lambda x, y: {"x": x[:, :1], "b": x[:, 1:], "y": y}, lambda x, b=0: by_name(x, b)),
        (lambda x, y: {"x": x[:, :1], "b": x[:, 1:], "y": y}, lambda x: by_name(x["x"], x["b"])),
        (lambda x, y: {"x": x, "y": y}, lambda batch: batch["y"] if "y" in batch else batch["x"] @ SLOPE),
        (lambda x, y: {"inputs": halves(x), "y": y}, by_name),
        (lambda x, y: {"x": (x[:, :1], x[:, 1:]), "y": y}, by_name),
        (lambda x, y: Named(**halves(x), label=y), by_name),
        (lambda x, y: Slotted(**halves(x), y=y), lambda batch: forced(batch.a, batch.b, batch.y)),
        (lambda x, y: SimpleNamespace(**halves(x), target=y), by_name),
    ],
)
def test_a_target_by_name_and_the_rest_passed_on(make, forward):
    model = validated(Given(forward), batches(make))
    for target in (TEST[1], None):
        assert_by_hand(model.predict_sets(make(TEST[0], target)), "prediction")


@pytest.mark.parametrize("weight", [lambda y: None, lambda y: 2 + y.abs()])
def test_a_weight_beside_the_target(weight):
    assert_by_hand(validated(Given(), batches(lambda x, y: (x, (y, weight(y))))).predict_sets(TEST[0]), "input")


def test_a_forward_that_needs_the_key_of_the_target():
    model = Given(lambda batch: by_name(batch["a"], batch["b"]).type_as(batch["y"]))
    validated(model, batches(lambda x, y: {**halves(x), "y": y}))
    assert_by_hand(model.predict_sets({**halves(TEST[0]), "y": torch.zeros(203, 2)}), "prediction")


def test_a_query_of_another_make_keeps_the_features_and_is_told_what_it_left_out(tmp_path):
    model = Given(lambda past, future=None: past @ SLOPE)
    save_head(validated(model, batches(lambda x, y: ({"past": x, "future": 3 * y}, y))), tmp_path / "head")
    with pytest.warns(UserWarning, match="given `future` in calibration"):
        assert_by_hand(attach_head(model, tmp_path / "head").predict_sets(TEST[0]), "prediction")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict_sets(TEST)


@pytest.mark.parametrize(
    "output",
    [
        lambda p: {"prediction": p, "attention": 2 * p},
        lambda p: SimpleNamespace(loss=None, logits=p, hidden=2 * p),
        lambda p: (p.sum(), p),
        lambda p: Normal(p, 2.0),
        lambda p: {"prediction": Cauchy(p, 1.0)},
    ],
)
def test_structured_outputs(output):
    model = validated(Given(lambda x: output(x @ SLOPE)), batches(lambda *rows: rows), quantiles=False)
    assert_by_hand(model.predict_sets(TEST[0]), "input")


class Quantiles(Given):
    quantiles = (0.1, 0.25, 0.5, 0.9)

    def __init__(self):
        super().__init__(lambda x: (x @ SLOPE)[:, None] + torch.tensor([-2.0, -1, 0, 2])[:, None])


def test_the_median_of_declared_quantiles_survives_a_checkpoint():
    runner = trainer(CCLECallback(quantiles=False))
    runner.validate(Quantiles(), batches(lambda *rows: rows), verbose=False)
    runner.save_checkpoint("a.ckpt")
    assert_by_hand(load_calibrated(Quantiles, "a.ckpt").predict_sets(TEST[0]), "input")


@pytest.mark.parametrize(
    ("make", "forward", "shown", "option"),
    [
        (lambda x, y: (x, y, 2 * x), lambda x: x @ SLOPE, r"3 items \(\[25, 3\], \[25, 2\], \[25, 3\]", "`unpack`"),
        (lambda x, y: {"depth": y, **halves(x)}, by_name, r"keys \['depth', 'a', 'b'\]", "`unpack`"),
        (lambda x, y: (x, y), lambda x: (x, x @ SLOPE), r"prediction is a tuple of 2 items", "`prediction=`"),
        (lambda x, y: (x, y), lambda x: (x @ SLOPE)[..., None].repeat(1, 1, 3), r"\(25, 2, 3\)", "`quantiles=`"),
    ],
)
def test_an_error_shows_what_came_and_names_the_option(make, forward, shown, option):
    with pytest.raises(ValueError, match=f"{shown}.*{option}.*`reader=read`"):
        validated(Given(forward), batches(make))


def test_an_unreadable_batch_gets_no_warning_beside_its_error(recwarn):
    class Stepping(Given):
        def validation_step(self, batch, index):
            return self(batch["image"]) - batch["depth"]

    model = Stepping()
    with pytest.raises(ValueError, match="Cannot tell the inputs"):
        validated(model, batches(lambda x, y: {"image": x, "depth": y}))
    assert not [warning for warning in recwarn if warning.category is ccle_torch.CoverageWarning]


@pytest.mark.parametrize("forward", [by_name, lambda a, b=None: by_name(a, b)])
def test_a_loader_of_several_inputs_needs_no_target(forward):
    model = validated(Given(forward), batches(lambda x, y: (tuple(halves(x).values()), y)))
    assert_by_hand(model.predict_sets(batches(lambda x: tuple(halves(x).values()), TEST[:1])), "prediction")


def test_results_share_no_memory_with_an_output_that_the_model_writes_over():
    buffers = {}

    def forward(x):
        with torch.inference_mode(False):
            return buffers.setdefault(len(x), torch.empty(len(x), 2)).copy_(x @ SLOPE)

    model = validated(Given(forward), batches(lambda *rows: rows))
    sets = model.predict_sets(TEST[0])
    model.predict_sets(-TEST[0])
    assert torch.equal(sets.prediction, TEST[0] @ SLOPE)
    assert_by_hand(sets, "input")


def test_float64_inputs_reach_the_model_whole():
    model = validated(
        Given(lambda x: (x - 2e9).float() @ SLOPE), batches(lambda x, y: (x.double() + 2e9, y)), features="prediction"
    )
    assert_by_hand(model.predict_sets((TEST[0].double() + 2e9).numpy()), "prediction")
    assert_by_hand(validated(Given(), batches(lambda x, y: (x.double(), y))).predict_sets(TEST[0].double()), "input")


def test_inputs_whose_width_varies_are_no_features():
    def padded(x, y):
        return torch.nn.functional.pad(x, (0, len(x) % 7)), y

    model = validated(Given(lambda x: x[:, :3] @ SLOPE), batches(padded))
    shift = model.predict_sets(padded(*TEST)[0]).center - TEST[0] @ SLOPE
    torch.testing.assert_close(shift, (VAL[1] - VAL[0] @ SLOPE).mean(0).expand(203, 2))


def test_an_image_too_large_for_features_gives_way_to_the_prediction():
    def image(x):
        return x[..., None].expand(-1, -1, 10)

    model = validated(Given(lambda x: x[..., 0] @ SLOPE), batches(lambda x, y: (image(x), y)), max_features=8)
    assert_by_hand(model.predict_sets(image(TEST[0])), "prediction")


def test_the_reader_that_an_error_shows_works_once_corrected():
    def make(x, y):
        return {"id": torch.arange(len(x)), "past": x, "depth": y}

    with pytest.raises(ValueError, match="correct this function") as error:
        validated(Given(lambda x: (x @ SLOPE).T), batches(make))
    source, names = textwrap.dedent(str(error.value).split("\n\n")[1]), {"ccle_torch": ccle_torch}
    assert len(source.splitlines()) == 3
    exec(source.replace("'])  # change", "']).T  # change"), names)
    model = validated(Given(lambda x: (x @ SLOPE).T), batches(make), reader=names["read"])
    assert_by_hand(model.predict_sets({"past": TEST[0]}), "prediction")


class Labelled(torch.Tensor):
    """Like the tensors of imaging and physics libraries, it does not take all that a plain one does."""

    def reshape(self, *shape):
        raise TypeError("the labels would be lost")


def test_tensor_subclasses_reach_the_model_and_go_no_further():
    def forward(x, unused):
        assert type(x) is Labelled
        return x @ SLOPE

    def make(x, y):
        return {"x": x.as_subclass(Labelled), "unused": y.as_subclass(Labelled), "y": y.as_subclass(Labelled)}

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*could not be checked")
        sets = validated(Given(forward), batches(make)).predict_sets(make(*TEST))
    assert_by_hand(sets, "prediction")
    assert type(sets.contains(TEST[1].as_subclass(Labelled))) is type(sets.prediction) is torch.Tensor
