import math

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import qlib as q

M = q.Exponential(mean=1)


def line(mean=1.0, blocking="manufacturing", servers=1):
    middle = q.Station(q.Erlang(2, mean=mean), servers, capacity=2)
    return q.Line(q.Poisson(0.6), [q.Station(M), middle, q.Station(M, capacity=1)], blocking)


def test_measures_of_a_path_worked_by_hand():
    stations = [q.Station(q.Trace([1, 1, 1])), q.Station(q.Trace([3, 1, 2]), capacity=1)]
    path = q.sample_path(q.Line(q.Trace([1, 1, 1]), stations), 3)
    assert path.departure.tolist() == [[2, 5], [5, 6], [6, 8]]
    assert path.flow_time.tolist() == [4, 4, 5]
    assert (path.mean_flow_time, path.mean_wait) == pytest.approx((13 / 3, 4 / 3))
    expected = {
        "system_time": [7 / 3, 2],
        "waiting_time": [4 / 3, 0],
        "throughput": [1 / 2, 3 / 8],
        "utilization": [1 / 2, 3 / 4],
        "number": [7 / 6, 3 / 4],
        "queue_length": [4 / 6, 0],
        "idle_time": [2 / 3, 0],
        "starved_time": [1 / 3, 2 / 3],
    }
    for name, values in expected.items():
        assert path.summary()[name].tolist() == pytest.approx(values)
    assert path.to_frame().loc[(2, 0)].tolist() == [2, 2, 1, 5]
    assert "3 customers" in repr(path) and "<table" in path._repr_html_()


@pytest.mark.parametrize("blocking", ["manufacturing", "communication"])
def test_chart_shows_all_of_each_stay(blocking):
    path = q.sample_path(line(2.0, blocking), 12, seed=3)
    ax = path.plot()
    lengths = {bars.get_label(): sum(bar.get_width() for bar in bars) for bars in ax.containers}
    assert lengths["service"] == pytest.approx(path.service.sum())
    assert lengths["blocked"] == pytest.approx(12 * path.idle_time.sum())
    assert sum(lengths.values()) == pytest.approx(path.flow_time.sum())


@pytest.mark.parametrize("unit", [1, 0.1, 1e-6, 7e5])
@pytest.mark.parametrize("servers", [1, 3])
def test_departures_come_before_arrivals_at_equal_times(unit, servers):
    queue = q.Queue(q.Deterministic(unit), q.Deterministic(servers * unit), servers, servers)
    assert q.sample_path(queue, 5000).lost == 0
    assert q.steady_state(queue, method="simulation", customers=5000).p_loss == 0


def test_capacity_counts_the_one_in_service():
    assert q.sample_path(q.Queue(q.Trace([1, 0, 0, 0]), M, capacity=3), 4).lost == 1


def test_no_servers_on_duty():
    queue = q.Queue(q.Trace([1]), q.Trace([2]), servers=q.Schedule([0, 5], [0, 1]))
    path = q.sample_path(queue, 1)
    assert path.departure.tolist() == [[7]]
    assert path.utilization == pytest.approx([1])


def test_one_who_gives_up_is_no_throughput():
    queue = q.Queue(q.Trace([1, 1]), q.Trace([4, 4]), patience=q.Deterministic(1))
    path = q.sample_path(queue, 2)
    assert path.to_frame()["abandoned"].tolist() == [False, True]
    assert (path.throughput[0], path.mean_wait) == pytest.approx((1 / 5, 1 / 2))


def test_a_line_gets_no_arrival_while_the_rate_is_zero():
    arrival = q.Poisson(q.Schedule([0, 1], [10, 0], period=2))
    path = q.sample_path(q.Line(arrival, [q.Station(M)] * 2), 300, seed=1)
    assert (path.arrival[:, 0] % 2 < 1).all()
    assert path.arrival[-1, 0] == pytest.approx(60, rel=0.2)


@given(st.integers(0, 10**6), st.sampled_from(["manufacturing", "communication"]))
def test_departures_are_increasing_and_convex_in_a_mean(seed, blocking):
    low, middle, high = (
        q.sample_path(line(m, blocking), 50, seed).departure for m in (0.5, 1, 1.5)
    )
    assert (low <= middle + 1e-9).all() and (middle <= high + 1e-9).all()
    assert (2 * middle <= low + high + 1e-9).all()


@given(st.integers(0, 10**6))
def test_littles_law_and_the_servers_time(seed):
    path = q.sample_path(line(2.0, "communication", servers=2), 60, seed)
    assert path.number == pytest.approx(path.throughput * path.system_time)
    not_serving = (path.idle_time + path.starved_time) * path.throughput / [1, 2, 1]
    assert path.utilization + not_serving == pytest.approx(np.ones(3))


def test_a_seed_gives_each_source_its_own_stream():
    one = q.sample_path(line(), 30)
    law = scipy.stats.lognorm(1)
    other = q.sample_path(q.Line(q.Poisson(0.6), [q.Station(M), q.Station(law)]), 30, one.seed)
    assert np.array_equal(one.arrival[:, 0], other.arrival[:, 0])
    assert np.array_equal(one.service[:, 0], other.service[:, 0])


def test_a_station_that_empties_for_good():
    path = q.sample_path(q.Network([q.Station(M)] * 3, [[1], [0], [0]], [1, 0, 2]), 10, seed=1)
    assert np.isfinite(path.departure).sum(axis=0).tolist() == [10, 10, 2]
    assert len(path.to_frame()) == 22 and np.isfinite(path.summary().to_numpy()).all()
    assert len(path.plot().containers[-1]) == 22


@pytest.mark.parametrize(
    ("model", "customers", "message"),
    [
        ("M/M/1", 5, "model must be"),
        (line(), 0, "customers"),
        (line(), 10**10, "GB"),
        (q.Queue(q.Trace([1, 1]), M), 3, "Trace of gaps holds 2"),
        (q.Queue(M, q.Trace([1, 1])), 3, "services holds 2"),
        (q.ClosedLine([q.Station(q.Trace([1, 1]))] * 2, [1, 0]), 3, "services holds 2"),
        (q.ClosedLine([q.Station(M, capacity=1)] * 2, [1, 1]), 3, "deadlock"),
        (q.Line(q.StateDependent(lambda n: M), [q.Station(M, math.inf)]), 3, "StateDependent"),
    ],
)
def test_refusals(model, customers, message):
    with pytest.raises(q.ModelError, match=message):
        q.sample_path(model, customers)
