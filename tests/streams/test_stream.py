"""What users do with a stream."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch

from ccle_torch import ForecastStream, PredictionEllipsoid, concatenate
from ccle_torch.storage import parts
from tests.streams.tools import ASK, noise

VALUES, FORECASTS = noise(140, 2, 2).cumsum(0), noise(140, 2, 3, 2, seed=1)


@pytest.fixture(scope="module")
def calibrated():
    return ForecastStream().calibrate(VALUES[:60], FORECASTS[:60])


@pytest.fixture
def stream(calibrated):
    return copy.deepcopy(calibrated)


def answers(stream, times):
    found = []
    for t in times:
        found += [bound for ask in ASK.values() for bound in ask(stream, FORECASTS[t]).bounds()]
        stream.observe(VALUES[t])
    return torch.stack(found)


def test_a_saved_stream_goes_on_exactly(stream):
    answers(stream, range(60, 70))
    stream.intervals(FORECASTS[70], simultaneous=0.5)
    state, file = stream.state_dict(), io.BytesIO()
    copies = [pickle.loads(pickle.dumps(stream)), copy.deepcopy(stream), ForecastStream(alpha=0.3)]
    expected = answers(stream, range(70, 100))
    torch.save(state, file)
    copies[2].load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for restored in copies:
        assert torch.equal(answers(restored, range(70, 100)), expected)
        assert parts.equal(dict(restored.state_dict()), dict(stream.state_dict()))
    with pytest.raises(ValueError, match="not that of a ForecastStream"):
        stream.load_state_dict(PredictionEllipsoid().state_dict())


def test_the_state_does_not_grow_with_the_history(stream):
    sizes = []
    for times in (range(60, 62), range(62, 100)):
        answers(stream, times)
        sizes.append(sum(tensor.nbytes for key, tensor in stream.state_dict().items() if key != "layout"))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(("h", "d"), [(1, 1), (5, 1), (12, 3), (48, 1)])
@pytest.mark.filterwarnings("ignore:Some sets are unbounded")
def test_the_state_is_under_4_kb_an_entry(h, d):
    stream = ForecastStream()
    for kind in ("each", "band", "ellipsoid"):
        ASK[kind](stream, np.zeros((200, h, d)))
    assert sum(tensor.nbytes for tensor in stream.state_dict().values()) < 4000 * 200 * h * d


@pytest.mark.filterwarnings("error")
def test_a_warning_that_is_an_error_changes_nothing(stream):
    before = dict(stream.state_dict())
    with pytest.raises(UserWarning, match="unbounded"):
        stream.intervals(1e9 * FORECASTS[60, :1], series=[5])
    assert parts.equal(dict(stream.state_dict()), before)


def test_asking_again_is_one_forecast(stream):
    other = copy.deepcopy(stream)
    for t in range(60, 70):
        for forecast in (FORECASTS[t] + 5, FORECASTS[t]):
            other.intervals(forecast)
        assert torch.equal(answers(other, [t]), answers(stream, [t]))


@pytest.mark.filterwarnings("ignore:Some sets are unbounded")
def test_history_is_the_same_as_having_been_there():
    forecasts, live = FORECASTS.copy(), ForecastStream()
    forecasts[1::3] = np.nan
    live.observe(VALUES[0])
    for t in range(60):
        if t % 3 != 1:
            live(forecasts[t])
        live.observe(VALUES[t])
    replayed = ForecastStream().calibrate(VALUES[:60], forecasts[:60])
    assert torch.equal(live.intervals(FORECASTS[60]).upper, replayed.intervals(FORECASTS[60]).upper)


@pytest.mark.filterwarnings("ignore:Some sets are unbounded")
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 2, 2, 2)])
def test_a_start_from_nothing_is_unbounded_at_first(shape):
    stream, forecast = pickle.loads(pickle.dumps(ForecastStream())), np.zeros(shape)
    for ask in ASK.values():
        with pytest.warns(UserWarning, match="unbounded: a series needs about 20"):
            assert ask(stream, forecast).is_unbounded.all()
    for value in noise(25, shape[0], *shape[2:]):
        stream.intervals(forecast)
        stream.observe(value)
    for ask in ASK.values():
        assert not ask(stream, forecast).is_unbounded.any()
        assert ask(stream, forecast).center.shape == shape


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda stream: stream.observe(VALUES[0, 0]), r"`value` must have shape \(2, 2\)"),
        (lambda stream: stream.observe(FORECASTS[0]), r"`value` must have shape \(2, 2\)"),
        (lambda stream: stream.observe(VALUES[0] * np.inf), "`value` has 4 infinite"),
        (lambda stream: stream(FORECASTS[0, :, :2]), r"`forecast` must have shape \(2, 3, 2\)"),
        (lambda stream: stream.intervals(FORECASTS[0], simultaneous=95), "`simultaneous` must be"),
        (lambda stream: stream.calibrate(VALUES[1:], FORECASTS), r"`values` must have shape \(T, m, ...\)"),
        (lambda stream: stream.calibrate(VALUES[:, 0, 0], FORECASTS[:, 0, :, 0]), "add its axis"),
        (lambda stream: stream.observe(VALUES[0, :1]), "has 1 series but the stream has 2"),
        (lambda stream: stream.observe(VALUES[0], series=[7]), "`series` has 1 rows but `value` has 2"),
        (lambda stream: stream(FORECASTS[0], series=[7, 7]), "names the series 7 more than once"),
        (lambda stream: stream(FORECASTS[0, :1], series=["a"]), "have no ids yet"),
        (lambda stream: stream(FORECASTS[0, :1, :2], series=[7]), "`forecast` must have shape"),
        (lambda stream: stream.forget([0, 7]), "ids that the stream does not, such as 7"),
        (lambda stream: ForecastStream(delay=-1), "`delay` must be an integer >= 0"),
    ],
)
def test_a_bad_call_changes_nothing(stream, call, message):
    stream.intervals(FORECASTS[60])
    before = dict(stream.state_dict())
    with pytest.raises(ValueError, match=message):
        call(stream)
    assert parts.equal(dict(stream.state_dict()), before)


def test_results_follow_the_forecasts_precision_and_share_no_memory(stream):
    single = torch.tensor(FORECASTS[60], dtype=torch.float32, requires_grad=True)
    exact = stream.intervals(single.double())
    with torch.inference_mode():
        band, sets = stream.intervals(single), stream(single)
    assert band.lower.dtype == sets.center.dtype == torch.float32
    assert (band.lower <= exact.lower).all()
    torch.testing.assert_close(band.upper, exact.upper.float())
    before = torch.stack([*sets.bounds(), *band.bounds(), exact.center])
    answers(stream, range(60, 66))
    assert torch.equal(torch.stack([*sets.bounds(), *band.bounds(), exact.center]), before)


def test_a_missing_forecast_has_no_bounds_and_spares_the_rest(stream):
    forecast = FORECASTS[60].copy()
    forecast[0, 1, 0] = np.nan
    assert np.array_equal(stream.intervals(forecast).width.isinf(), np.isnan(forecast))
    assert stream(forecast).is_unbounded.tolist() == [True, False]
    stream.observe(VALUES[60])
    assert answers(stream, range(61, 66)).isfinite().all()


def test_ellipsoids_work_as_any_others(stream):
    sets = stream(FORECASTS[60])
    assert all(sets.contains(points).all() for points in sets.sample(5))
    torch.testing.assert_close(sets[1].matrix, sets.matrix[1:])
    torch.testing.assert_close(sets.project([0, 3]).matrix, sets.matrix[:, [0, 3]][..., [0, 3]])
    stream.observe(VALUES[60])
    later = stream(FORECASTS[61])
    joined = pickle.loads(pickle.dumps(concatenate([sets, later])))
    torch.testing.assert_close(joined.matrix, torch.cat([sets.matrix, later.matrix]))
