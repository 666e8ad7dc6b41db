import math
import warnings

import numpy as np
import pytest
from scipy import stats

import qlib as q

M, HEAVY = q.Exponential(mean=1), stats.pareto(1.9)
SHORT = {"method": "simulation", "seed": 1, "customers": 5000}


@pytest.mark.parametrize("method", ["auto", "simulation"])
@pytest.mark.parametrize(
    "model",
    [
        q.Queue(q.Poisson(0.001), HEAVY),
        q.Queue(q.Poisson(0.1), stats.pareto(2)),
        q.Queue(q.Erlang(2, mean=1.5), HEAVY, 2),  # the load needs both servers
        q.Queue(q.Poisson(0.1), stats.pareto(1.4), 2),
        q.Line(q.Poisson(0.1), [q.Station(M), q.Station(HEAVY, capacity=2)]),
        q.Line(q.Poisson(0.1), [q.Station(M, capacity=2), q.Station(HEAVY)]),
    ],
)
def test_an_infinite_mean_is_named(model, method):
    with pytest.raises(q.ModelError, match=r"mean_number.* are infinite: .*moment.*pareto"):
        q.steady_state(model, method)


@pytest.mark.parametrize(
    "model",
    [
        q.Queue(q.Poisson(0.2), HEAVY, 2),  # a spare server lets others past a long service
        q.Queue(q.Poisson(0.2), HEAVY, capacity=5),
        q.Queue(q.Poisson(0.2), HEAVY, patience=M),
        q.Queue(stats.pareto(1.5), q.Erlang(2, mean=1), 2),
        q.Line(q.Poisson(0.2), [q.Station(HEAVY, capacity=2), q.Station(M)]),
        q.ClosedLine([q.Station(HEAVY), q.Station(M)], [3, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore:The 95% intervals")
def test_a_moment_that_is_not_needed_is_not_asked_for(model):
    state = q.steady_state(model, **SHORT)
    assert np.sum(state.mean_number) == pytest.approx(
        state.mean_flow_time * state.throughput, rel=0.3 if "+" in repr(model) else 1e-3
    )


@pytest.mark.parametrize(
    "queue",
    [
        q.Queue(q.Poisson(10), stats.pareto(1.2), math.inf),
        q.Queue(q.Poisson(3), stats.pareto(1.2), 20, 20),
        q.Queue(q.Poisson(0.03), stats.pareto(2.1)),
        q.Queue(q.Poisson(0.03), stats.lognorm(2)),
        q.Queue(stats.pareto(1.2), M),
    ],
)
def test_a_tail_that_a_run_cannot_see_gets_a_warning(queue):
    with pytest.warns(q.ApproximationWarning, match="may miss.*scipy"):
        q.steady_state(queue, **SHORT)


@pytest.mark.parametrize("service", [stats.lognorm(1), stats.pareto(5), q.fit_moments(1, 10)])
def test_a_mild_tail_gets_none(service):
    queue = q.Queue(q.Poisson(0.3), service)
    state, truth = q.steady_state(queue, **SHORT), q.steady_state(queue)
    assert abs(state.mean_wait - truth.mean_wait) < state.half_width["mean_wait"] < truth.mean_wait
    assert q.flow_times(queue, 5, "simulation", seed=1).mean[0] == pytest.approx(
        service.mean(), 0.1
    )


def test_flow_times_with_an_infinite_variance():
    queue = q.Queue(q.Poisson(0.1), HEAVY)
    with pytest.warns(q.ApproximationWarning, match="variance of a flow time is infinite"):
        result = q.flow_times(queue, 3, "simulation", seed=1)
    assert np.isinf(result.variance).all()
    assert result.mean[0] == pytest.approx(HEAVY.mean(), abs=result.half_width["mean"][0])
    assert result.quantile(0.5)[0] == pytest.approx(HEAVY.median(), rel=0.02)
    assert not q.compare(result, reference=result).errors.to_numpy().any()
    for method in ("auto", "lattice", "particles"):
        with pytest.raises(q.ModelError, match=r"variance of every flow time.*'simulation'"):
            q.flow_times(queue, 3, method)


@pytest.mark.parametrize("capacity", [22, 28, 34, 60])
def test_intervals_for_a_rare_loss_cover(capacity):
    queue = q.Queue(q.Poisson(0.7), M, capacity=capacity)
    truth, covered, warned = q.steady_state(queue).p_loss, 0, 0
    for seed in range(40):
        with warnings.catch_warnings(record=True, action="always") as caught:
            state = q.steady_state(queue, "simulation", seed=seed, customers=2000)
        warned += any("p_loss is too rare" in str(each.message) for each in caught)
        covered += abs(state.p_loss - truth) <= state.half_width["p_loss"]
    assert covered >= 36
    assert (warned > 0) == (capacity < 30)


def test_a_wait_that_was_never_seen_is_not_called_certain():
    queue = q.Queue(q.Poisson(5), M, 25)
    state, truth = q.steady_state(queue, **SHORT), q.steady_state(queue)
    for name in ("p_wait", "mean_wait", "mean_queue"):
        assert getattr(state, name) == 0 < getattr(truth, name) < state.half_width[name] < 0.02
