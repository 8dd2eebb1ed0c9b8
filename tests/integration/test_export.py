"""Frozen modules against eager sets, under torch.export and ONNX Runtime."""

import pickle
from functools import cache

import onnxruntime
import pytest
import torch

from ccle_torch import CCLECallback, CoverageWarning, PredictionEllipsoid, freeze
from tests.devices import DEVICE, Accelerator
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
IN_ONNX = ("groups", "covariance", "adaptive")


def exported(frozen, arguments, onnx=True):
    """The module, its `torch.export` program and its ONNX graph, as functions of the same keywords."""
    batch, example = torch.export.Dim("batch"), {name: column[:5] for name, column in arguments.items()}
    program = torch.export.export(frozen, (), example, dynamic_shapes={name: {0: batch} for name in example})
    if not onnx:
        return frozen, program.module()
    graph = torch.onnx.export(program, dynamo=True, verbose=False).model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(graph)

    def run(**given):
        return tuple(map(torch.tensor, session.run(None, {name: column.numpy() for name, column in given.items()})))

    return frozen, program.module(), run


@pytest.mark.filterwarnings("ignore:In `groups`")
@pytest.mark.parametrize("case", CASES)
def test_exported_graphs_match_eager_mode(case):
    model = WithCovariance() if "prediction" in CASES[case] else Model()
    trainer(CCLECallback(**CASES[case])).validate(model, loader(data(600, 7), 300), verbose=False)
    arguments = (QUERIES, torch.arange(203) % 3 * 5) if case == "groups" else (QUERIES,)
    forms = exported(freeze(model, alpha=0.2), dict(zip(("x", "groups"), arguments, strict=False)), case in IN_ONNX)
    for rows in (1, 203):
        given = [column[:rows] for column in arguments]
        sets = model.predict_sets(given[0], 0.2, *given[1:])
        for form in forms:
            outputs = form(**dict(zip(("x", "groups"), given, strict=False)))
            torch.testing.assert_close(outputs, (sets.center, sets.radius, sets.matrix), rtol=1e-3, atol=1e-4)
    assert model.training
    assert all(parameter.requires_grad for parameter in model.parameters())


class WithSpread(Model):
    def __init__(self, form):
        super().__init__()
        self.form, self.quantiles = form, [0.1, 0.5, 0.9]

    def forward(self, x):
        mean, spread = self.net(x), 0.1 + 0.3 * x[:, :1].abs()
        if self.form == "normal":
            return torch.distributions.Normal(mean, spread, validate_args=False)
        values = mean[:, None] + spread[:, None] * torch.tensor([[-1.3], [0], [1.3]])
        return values if self.form == "quantiles" else {"prediction": mean, "samples": values}


@pytest.mark.parametrize(
    ("form", "options", "question", "onnx"),
    [
        ("quantiles", {"inverse_transform": torch.exp}, {"side": "upper", "simultaneous": False}, True),
        ("normal", {"inverse_transform": torch.exp}, {"project": [1.0, 1.0]}, False),
        ("samples", {}, {"simultaneous": 0.5}, False),
    ],
)
def test_a_networks_own_spread_and_units_are_in_the_graph(form, options, question, onnx):
    model, x = WithSpread(form), TEST[0]
    trainer(CCLECallback(**options)).validate(model, loader(data(400, 7), 200), verbose=False)
    band, sets = model.predict_intervals(x, **question), model.predict_sets(x)
    for run in exported(freeze(model, kind="intervals", **question), {"x": x}, onnx):
        torch.testing.assert_close(run(x=x), (band.center, band.lower, band.upper), rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(freeze(model)(x), (sets.center, sets.radius, sets.matrix), rtol=1e-3, atol=1e-3)


def test_autocast_is_kept_where_the_weights_need_it_and_otherwise_told():
    model, runner = Model(), trainer(CCLECallback(), precision="bf16-mixed")
    runner.validate(model, loader(VAL), verbose=False)
    with pytest.warns(CoverageWarning, match="bfloat16 autocast"):
        freeze(model)
    model.net[0].bfloat16()
    runner.validate(model, loader(VAL), verbose=False)
    torch.testing.assert_close(freeze(model)(TEST[0])[0], model.predict_sets(TEST[0]).center)


@pytest.mark.filterwarnings("ignore:.*sets are unbounded")
def test_a_plain_module_with_its_own_head():
    model = Model()
    head = PredictionEllipsoid().calibrate(VAL[0], predict(model, VAL[0]), VAL[1])
    center, radius, _ = freeze(model.net, head=head)(QUERIES)
    sets = head(QUERIES, predict(model, QUERIES))
    torch.testing.assert_close((center, radius), (sets.center, sets.radius))
    with pytest.raises(ValueError, match="not calibrated"):
        freeze(model)


@cache
def calibrated(mode):
    """A network, its head in this mode, and queries by keyword, which include far ones and an unseen group."""
    torch.manual_seed(0)
    shape, n = ((12, 24), 80) if "wide" in mode else ((2, 2), 600)
    network = torch.nn.Sequential(torch.nn.Linear(3, shape[0] * shape[1]), torch.nn.Unflatten(1, shape))

    def rows(m, groups):
        x, noise = torch.randn(m, 3), torch.randn(m, *shape).cumsum(2)
        others = {
            "groups": torch.arange(m) % groups,
            "mask": torch.rand(m, *shape) < 0.8,
            "weights": torch.rand(m) + 0.1,
        }
        if "unseen" in mode:
            others["mask"][:, 0, 0] = (torch.arange(m) % 2 == 0) & (groups == 3)
        target = x[:, :1, None] + noise + 6 * (torch.rand(m, 1, 1) < 0.5) * ("components" in mode)
        return x, target, {name: values for name, values in others.items() if name in mode}

    x, target, others = rows(n, 2)
    options = {"components": 2, "ordered": True, "delta": 0.1}
    head = PredictionEllipsoid(0.2, progress=False, **{name: value for name, value in options.items() if name in mode})
    others |= {"clusters": torch.arange(n) // 10} if "clusters" in mode else {}
    prediction = network.requires_grad_(False)(x)
    if "tuned" in mode:
        head.tune(x[:200], prediction[:200], (prediction + target).flip(0)[:200])
    head.calibrate(
        x,
        prediction,
        prediction + target,
        **{k: v for k, v in others.items() if (k, "asked" in mode) != ("mask", True)},
    )
    m = 6 if "wide" in mode else 40
    x, _, others = rows(m, 3)
    if "weights" in others:
        others["weights"] *= torch.logspace(-1, 3, m)
    return network, head, {"x": x * torch.logspace(0, 2, m)[:, None], **others}


def expected(network, head, x, kind, matrix=True, **others):
    if kind == "intervals":
        band = head.intervals(x, network(x), **others)
        return band.center, band.lower, band.upper
    parts = head.union(x, network(x), **others).components if kind == "union" else [head(x, network(x), **others)]
    members = []
    for sets in parts:
        deviations = sets.matrix.diagonal(dim1=1, dim2=2).sqrt().reshape(sets.center.shape)
        deviations = deviations if sets.mask is None else deviations.where(sets.mask, torch.inf)
        members.append((sets.center, sets.radius, sets.matrix if matrix else deviations))
    return tuple(torch.stack(values, 1) for values in zip(*members, strict=True)) if kind == "union" else members[0]


OPTIONS = {
    "ellipsoids": {"kind": "ellipsoids"},
    "deviations": {"kind": "ellipsoids", "matrix": False},
    "band": {"kind": "intervals"},
    "each": {"kind": "intervals", "simultaneous": False},
    "upper": {"kind": "intervals", "side": "upper"},
    "lower of each": {"kind": "intervals", "side": "lower", "simultaneous": False},
    "share": {"kind": "intervals", "simultaneous": 0.7},
    "sums": {"kind": "intervals", "project": [[1.0, 1, 0, 0], [0, 1, -1, 2]]},
    "upper sum": {"kind": "intervals", "project": [0.0, 1, 1, 0], "side": "upper", "simultaneous": False},
    "union": {"kind": "union"},
}
MODES = [
    "plain",
    "groups",
    "mask",
    "asked mask",
    "unseen mask",
    "groups mask weights",
    "tuned weights",
    "components",
    "clusters groups",
    "ordered",
    "delta mask",
    "wide",
    "wide mask",
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("mode", MODES)
def test_every_kind_of_set_in_every_mode(mode):
    network, head, queries = calibrated(mode)
    for options in (options for options in OPTIONS.values() if "wide" not in mode or "project" not in options):
        frozen = pickle.loads(pickle.dumps(freeze(network, head=head, **options)))
        for given in (queries, {name: values for name, values in queries.items() if name != "mask"}):
            if mode == "asked mask" and options is OPTIONS["share"] and "mask" in given:
                with pytest.raises(ValueError, match="no such masks"):
                    frozen(**given)
                continue
            torch.testing.assert_close(
                frozen(**given), expected(network, head, **given, **options), rtol=1e-4, atol=1e-5
            )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("mode", "form"),
    [
        ("clusters groups", "share"),
        ("groups mask weights", "sums"),
        ("mask", "ellipsoids"),
        ("components", "union"),
        ("wide", "deviations"),
    ],
)
def test_every_kind_of_set_exports(mode, form):
    network, head, queries = calibrated(mode)
    for run in exported(freeze(network, head=head, **OPTIONS[form]), queries, onnx=mode != "wide"):
        for given in (queries, {name: values[:1] for name, values in queries.items()}):
            torch.testing.assert_close(
                run(**given), expected(network, head, **given, **OPTIONS[form]), rtol=1e-3, atol=1e-4
            )


def test_intervals_round_outwards():
    network, head, queries = calibrated("plain")
    exact = head.intervals(queries["x"], network(queries["x"]).double())
    _, lower, upper = freeze(network, head=head, kind="intervals")(**queries)
    assert ((lower <= exact.lower) & (exact.upper <= upper)).all()


def test_a_total_among_the_outputs_leaves_the_matrix_definite():
    network, noise = torch.nn.Linear(3, 3).requires_grad_(False), VAL[1].double()
    target = network(VAL[0]) + torch.cat([noise, noise.sum(1, keepdim=True)], 1)
    head = PredictionEllipsoid().calibrate(VAL[0], network(VAL[0]), target)
    assert torch.linalg.eigvalsh(freeze(network, head=head)(TEST[0])[2].double()).min() > 1e-8


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("mode", ["groups", "tuned weights", "wide"])
def test_the_head_follows_the_device_and_no_cast(mode):
    network, head, queries = calibrated(mode)
    frozen = freeze(network, head=head)
    outputs = frozen(**queries)
    assert frozen.head is frozen.double().float().head
    with Accelerator():
        frozen.network = torch.nn.Identity()  # parameters cannot be moved to the stand-in, so it gets their copies
        weight, bias = (values.to(DEVICE) for values in network.parameters())
        frozen.network.forward = lambda x: network[1](x @ weight.T + bias)
        moved = frozen.to(DEVICE)(**{name: values.to(DEVICE) for name, values in queries.items()})
        assert frozen.head.calibration.device == DEVICE
        torch.testing.assert_close(tuple(values.cpu() for values in moved), outputs, rtol=1e-4, atol=1e-4)
    assert not head(
        queries["x"], network(queries["x"]), **{k: v for k, v in queries.items() if k != "x"}
    ).center.is_meta


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_cannot_be_answered_is_refused(monkeypatch):
    network, head, queries = calibrated("groups mask weights")
    for change, message in (
        ({"groups": None}, "Pass `groups`"),
        ({"weights": None}, "Pass `weights`"),
        ({"weights": queries["weights"][:1]}, "`weights` has shape"),
        ({"mask": queries["mask"][:, 0]}, "`mask` has shape"),
    ):
        with pytest.raises(ValueError, match=message):
            freeze(network, head=head)(**queries | change)
    for options in ({"kind": "box"}, {"simultaneous": False}, {"matrix": None}):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}"):
            freeze(network, head=head, **options)
    monkeypatch.setattr(head, "min_volume", 1.0)
    with pytest.raises(ValueError, match="`min_volume` cannot be exported"):
        freeze(network, head=head)(**queries)
    monkeypatch.setattr("ccle_torch.integration.export.MATRIX_OUTPUTS", 3)
    with pytest.raises(ValueError, match="`matrix=False`"):
        freeze(network, head=head)
