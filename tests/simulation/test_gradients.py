import math

import numpy as np
import pytest

import qlib as q

M = q.Exponential(mean=1)


def slopes(measure, means, step=1e-5):
    """Central differences of a function of the mean service times."""
    moves = step * np.eye(len(means))
    return np.array([(measure(means + h) - measure(means - h)) / (2 * step) for h in moves])


@pytest.mark.parametrize(("servers", "capacity"), [(1, math.inf), (3, math.inf), (1, 3), (2, 4)])
def test_a_queue_against_exact_flow_times(servers, capacity):
    def queue(mean):
        return q.Queue(q.Poisson(0.9 * servers), q.fit_moments(mean, 2), servers, capacity)

    def exact(means):
        return q.flow_times(queue(means[0]), 30, method="exact").mean.mean()

    result = q.gradient(queue(1), 30, replications=30_000, seed=1)
    assert result.service == pytest.approx(slopes(exact, np.ones(1)), rel=0.02)
    assert abs(result.value - exact([1])) < 2 * result.half_width["value"]


def test_a_line_with_losses_against_the_exact_chain():
    def line(means):
        return q.Line(q.Poisson(0.9), [q.Station(q.Exponential(mean=m), capacity=2) for m in means])

    means = np.array([1, 0.8, 1.2])
    for name in ("mean_flow_time", "throughput"):
        exact = slopes(lambda m, name=name: getattr(q.steady_state(line(m), "exact"), name), means)
        result = q.gradient(line(means), 20_000, name, replications=240, seed=1)
        assert result.service == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("blocking", ["manufacturing", "communication"])
@pytest.mark.parametrize("measure", ["mean_flow_time", "mean_wait", "makespan", "throughput"])
def test_it_is_the_slope_of_the_same_paths(measure, blocking):
    def result(means):
        shapes = zip(means, [2, 3, 1], [4, 3, 2], strict=True)
        stations = [q.Station(q.Erlang(2, mean=m), c, k) for m, c, k in shapes]
        line = q.Line(q.Poisson(1.5), stations, blocking)
        return q.gradient(line, 40, measure, replications=10, seed=2)

    means = np.array([1.5, 2.5, 0.7])
    expected = slopes(lambda m: result(m).value, means, 1e-7)
    assert result(means).service == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_intervals_cover_the_truth():
    # Customer 2 of M/M/1 waits for m**2 / (m + 1) at arrival rate 1, whose slope at 1 is 3 / 4.
    results = [q.gradient(q.Queue(M, M), 2, "mean_wait", 1000, seed) for seed in range(300)]
    covered = [abs(r.service[0] - 3 / 8) < r.half_width["service"][0] for r in results]
    assert 0.91 < np.mean(covered) < 0.99


def test_it_shows_itself():
    result = q.gradient(q.Line(M, [q.Station(M)] * 2), 5, "throughput", 100, seed=1)
    assert list(result.to_frame()) == ["service", "service_half_width"]
    assert (result.plot().lines[0].get_ydata() < 0).all()
    assert "throughput" in repr(result)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (q.Queue(q.Erlang(2, mean=1), M, capacity=3), "biased"),
        (q.Queue(M, M, patience=M), "patience"),
        (q.ClosedLine([q.Station(M)], [1]), "open"),
    ],
)
def test_it_refuses_where_paths_jump(model, message):
    with pytest.raises(q.UnsupportedError, match=message):
        q.gradient(model, 10)


def test_an_unknown_measure():
    with pytest.raises(q.ModelError, match="measure"):
        q.gradient(q.Queue(M, M), 10, "p_loss")


@pytest.mark.filterwarnings("ignore:The fit with")
def test_a_fit_to_equal_samples_is_still_random():
    queue = q.Queue(q.Deterministic(2), q.fit_samples([1, 1, 1], phases=1))
    assert q.gradient(queue, 1000, seed=1).details["replications"] > 2
