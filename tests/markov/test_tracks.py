import math

import numpy as np
import pytest

import qlib as q

M = q.Exponential(mean=1)
METHODS = ["exact", "surrogate", "reduced", "simulation"]


def ask(rate, times, method, service=M, **options):
    options |= {"seed": 1, "replications": 300} if method == "simulation" else {}
    return q.transient(q.Queue(q.Poisson(rate), service, 200), times, method, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [1, 1e-4])
def test_an_answer_does_not_depend_on_later_times(method, width):
    def rate(t):
        return 0.5 + 49.5 / width * (1 <= t < 1 + width) if t < 4 else 0.0

    with pytest.warns(q.ApproximationWarning, match=r"jumps at time 1\..*resolution=.*Schedule"):
        result = ask(rate, [3, 1e5], method)
    truth = -0.5 * math.expm1(-3) + 49.5 * math.exp(-2) * math.expm1(width) / width
    tolerance = {"simulation": 0.06, "surrogate": 1e-3}.get(method, 1e-6)
    assert result.mean_number[0] == pytest.approx(truth, rel=tolerance)
    assert result.details["resolution"] == 2


def test_large_later_rates_do_not_blur_early_ones():
    def rate(t):
        return 1 + 0.01 * math.exp(-((t - 1) ** 2) * 100) + (t / 100) ** 6

    parts = q.markov.tracks.track(q.Poisson(rate), 0.0, np.array([2, 1e4]))
    (part,) = [each for each in parts if each.start <= 1 < each.end]
    assert part(1.0)[1] == pytest.approx(1.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_function_that_looks_constant_gets_a_warning(method):
    def rate(t):
        return 1000.0 if 5 <= t < 5.00001 else 1.0

    with pytest.warns(q.ApproximationWarning, match=r"constant.*resolution=.*Schedule") as caught:
        ask(rate, [100], method)
    assert [each.filename for each in caught] == [__file__]
    assert ask(rate, [100], method, resolution=0.5).details["resolution"] == 0.5


@pytest.mark.parametrize(
    "rate",
    [math.sqrt, lambda t: max(0, math.sin(t)), lambda t: 2 + np.sin(t), lambda t: abs(t - 3)],
)
def test_a_continuous_function_gets_none(rate):
    assert ask(rate, [2, 10], "exact").details["resolution"] == pytest.approx(10 / 50_000)


def test_a_schedule_has_no_resolution():
    assert "resolution" not in ask(q.Schedule([0, 1], [1, 2]), [2], "auto").details


def test_a_late_burst_in_a_long_week():
    queue = q.Queue(
        q.Poisson(lambda t: 20 if 200_000 <= t < 200_010 else 0.01),
        q.Exponential(mean=300),
        math.inf,
    )
    with pytest.warns(q.ApproximationWarning, match="jumps"):
        assert q.transient(queue, [200_060, 604_800]).mean_number[0] == pytest.approx(169.4226)


def test_a_function_that_treats_an_array_otherwise_is_read_time_by_time():
    result = ask(lambda t: 1 + t - np.mean(t) + np.sin(t), [2], "exact")
    assert result.mean_number == pytest.approx(
        ask(lambda t: 1 + math.sin(t), [2], "exact").mean_number
    )
