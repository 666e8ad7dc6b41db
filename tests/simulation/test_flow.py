import math
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import qlib as q
from qlib.sampling.replications import Replications
from qlib.simulation.flow_sample import FlowSample

M, H2 = q.Exponential(mean=1), q.fit_moments(1, 4)
MM1 = q.Queue(q.Poisson(0.9), M)


def simulate(model, customers, **options):
    return q.flow_times(model, customers, method="simulation", **{"seed": 1} | options)


def test_known_waits():
    result = simulate(MM1, 10, replications=400_000)
    waits = result.mean[[1, 2, 9]] - 1
    assert (
        abs(waits - [0.47368421, 0.81615396, 2.19500344]) < 2 * result.half_width["mean"][[1, 2, 9]]
    ).all()


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize(
    ("model", "initial"),
    [
        (q.Queue(q.Erlang(2, mean=0.4), H2, 3), 5),
        (q.Queue(q.Poisson(2), H2, capacity=3), 3),
        (q.Queue(q.Poisson(3), M, 2, capacity=4), 1),
        (q.Queue(q.Erlang(2, mean=0.3), M, 2, capacity=4), 4),
        (q.Queue(q.Poisson(3), H2, math.inf), 2),
        (q.Queue(q.Poisson(90), M, 70), 80),
        (q.Line(q.Poisson(0.8), [q.Station(M), q.Station(H2, 2)]), 3),
        (q.Line(q.Poisson(0.8), [q.Station(M), q.Station(H2)]), 3),
    ],
)
def test_against_the_exact_chain(model, initial, antithetic):
    result = simulate(model, 12, initial=initial, replications=20_000, antithetic=antithetic)
    exact = q.flow_times(model, 12, method="exact", initial=initial)
    for name in ("mean", "variance"):
        assert (
            abs(getattr(result, name) - getattr(exact, name)) < 2.2 * result.half_width[name]
        ).all()


@pytest.mark.parametrize("antithetic", [False, True])
def test_intervals_cover_the_truth(antithetic):
    exact = q.flow_times(MM1, 8, method="exact")
    results = [
        simulate(MM1, 8, seed=s, replications=2000, antithetic=antithetic) for s in range(400)
    ]
    for name in ("mean", "variance"):
        misses = [
            abs(getattr(r, name) - getattr(exact, name)) / r.half_width[name] for r in results
        ]
        assert 0.92 < np.mean(np.less(misses, 1)) < 0.98


@pytest.mark.parametrize("count", [600, 900_000])  # stored and sorted; found in passes
def test_statistics_are_those_of_the_values(count):
    def source(batch):
        values = 1e6 + batch.stream(M, 0).draw(5)
        values[0] = np.round(values[0])
        yield from (values[:2], values[2:])

    plan = Replications(1, count)
    sample = FlowSample(source, 5, plan, count // 3 + 7)
    values = np.hstack([np.vstack(list(blocks)) for blocks in plan.run(source, sample.size)])
    mean, variance, widths = sample.moments()
    student = scipy.stats.t.ppf(0.975, count - 1)
    assert mean == pytest.approx(values.mean(axis=1), rel=1e-13)
    assert variance == pytest.approx(values.var(axis=1, ddof=1))
    assert widths["mean"] == pytest.approx(student * scipy.stats.sem(values, axis=1))
    squares = (values - mean[:, None]) ** 2
    assert widths["variance"] == pytest.approx(student * scipy.stats.sem(squares, axis=1))
    levels = np.array([0.9, 0, 0.5, 0.9999999])
    expected = np.quantile(values, levels, axis=1, method="inverted_cdf").T
    assert sample.quantile(mean, variance, levels) == pytest.approx(expected, abs=2e-5, rel=0)
    times = 1e6 + np.array([2, -1, 1, 0.5])
    assert sample.cdf(times) == pytest.approx((values[..., None] <= times).mean(axis=1), abs=2e-3)


def test_cdf_and_quantile():
    result, exact = simulate(MM1, 6, replications=100_000), q.flow_times(MM1, 6, method="exact")
    result = pickle.loads(pickle.dumps(result))
    assert result.cdf([3, 0, 1]) == pytest.approx(exact.cdf([3, 0, 1]), abs=0.006)
    assert result.quantile([0.5, 0.9]) == pytest.approx(exact.quantile([0.5, 0.9]), rel=0.02)
    assert (
        simulate(q.Queue(M, q.Deterministic(0.1), 5), 5).cdf([0.09, 0.1]).tolist() == [[0, 1]] * 5
    )


def test_memory_does_not_grow_with_replications():
    simulate(MM1, 200, replications=10).cdf(1)
    tracemalloc.start()
    simulate(MM1, 200, replications=50_000).cdf(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 50_000 * 8 / 5


@given(st.sampled_from([1e-6, 0.3, 1e6]), st.integers(1, 3), st.sampled_from([3, math.inf]))
def test_the_unit_of_time_is_immaterial(unit, servers, capacity):
    def result(unit):
        stations = [q.Station(H2.scaled(unit), servers, capacity)] * 2
        return simulate(q.Line(q.Erlang(2, mean=unit), stations), 20, replications=50)

    assert result(unit).mean == pytest.approx(unit * result(1).mean, rel=1e-9, abs=0)


def test_every_route_uses_the_same_random_numbers():
    plain = simulate(q.Queue(q.Poisson(0.9), H2), 150, replications=1000)
    instant = q.Station(q.Deterministic(0), 2)
    for later in ([q.Station(q.Deterministic(0))], [instant]):
        line = q.Line(q.Poisson(0.9), [q.Station(H2), *later])
        assert simulate(line, 150, replications=1000).mean == pytest.approx(plain.mean)


def test_later_customers_overtake():
    # Jackson's theorem: the flow time tends to 1 + 1 / (1 - 0.5), which needs the later arrivals.
    line = q.Line(q.Poisson(0.5), [q.Station(M, math.inf), q.Station(M)])
    result = simulate(line, 60, replications=15_000)
    assert abs(result.mean[-1] - 3) < 2 * result.half_width["mean"][-1]


def test_a_batch_of_jobs_released_at_once():
    line = q.Line(
        q.Deterministic(0), [q.Station(q.Deterministic(2), 2), q.Station(q.Deterministic(1))]
    )
    assert simulate(line, 4).mean.tolist() == [3, 4, 5, 6]
    roomy = q.Queue(q.Deterministic(0), q.Deterministic(1), capacity=10)
    assert simulate(roomy, 3).mean.tolist() == [1, 2, 3]


def test_patience_and_changing_rates_are_handed_on():
    impatient = q.Queue(q.Poisson(5), M, patience=M)  # everyone stays for an exponential time
    assert simulate(impatient, 10).mean == pytest.approx(np.ones(10), abs=0.04)
    flat = q.Line(q.Poisson(lambda t: 0.9), [q.Station(M)])
    assert simulate(flat, 10).mean[-1] == pytest.approx(3.195, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 1}, "replications"),
        ({"replications": 11, "antithetic": True}, "even"),
        ({"antithetic": "yes"}, "antithetic"),
        ({"workers": 0}, "workers"),
        ({"executor": "threads"}, "executor"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(q.ModelError, match=message):
        simulate(MM1, 5, **options)


def test_short_traces():
    with pytest.raises(q.ModelError, match="Trace of gaps ends when 1 customers"):
        simulate(q.Queue(q.Trace([1, 1, 1]), q.Deterministic(9), capacity=1), 2)
    with pytest.raises(q.ModelError, match="holds 3 values, and at least 4"):
        simulate(q.Queue(M, q.Trace([1, 1, 1])), 2, initial=2)
