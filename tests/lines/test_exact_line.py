import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qlib as q
from benchmarks.line_cases import TABLES, entries, line_of, make_line
from qlib.lines.chain import LineChain

UNIT = q.Exponential(mean=1)
LAWS = [UNIT, q.Erlang(2, mean=0.7), q.fit_moments(1.2, 4), q.fit_moments(0.5, 2, form="coxian")]
stations = st.builds(q.Station, st.sampled_from(LAWS), capacity=st.integers(1, 3))


@pytest.mark.parametrize("number", [1, 2, 3, 4, *range(8, 15)])
def test_tables(number):
    rows = TABLES[number]
    state = q.steady_state(line_of(rows), "exact")
    assert entries(state, rows) == pytest.approx(rows.exact, abs=1e-5)


@pytest.mark.parametrize(("size", "rate"), [(1, 1), (2, 2 / 3), (3, 0.5641026), (4, 0.5147755)])
def test_max_throughput_without_waiting_places(size, rate):
    line = q.Line(q.Poisson(1), [q.Station(UNIT, capacity=1)] * size)
    assert q.max_throughput(line) == pytest.approx(rate, abs=1e-7)


def test_max_throughput_is_the_same_in_reverse():
    def rate(laws, capacities):
        parts = [q.Station(law, capacity=k) for law, k in zip(laws, [1, *capacities], strict=True)]
        return q.max_throughput(q.Line(q.Poisson(1), parts))

    assert rate(LAWS, [1, 4, 2]) == pytest.approx(rate(LAWS[::-1], [2, 4, 1]), rel=1e-9)


def test_an_unlimited_station_cuts_the_line():
    tight, roomy = q.Station(UNIT, capacity=1), q.Station(UNIT)
    line = q.Line(q.Poisson(1), [tight, tight, roomy, tight, tight])
    assert q.max_throughput(line) == pytest.approx(0.5641026)


def test_max_throughput_refuses_clearly():
    with pytest.raises(q.ModelError, match="must be a Line"):
        q.max_throughput(q.Queue(q.Poisson(1), UNIT))
    with pytest.raises(q.UnsupportedError, match=r"several servers.*simulation"):
        q.max_throughput(q.Line(q.Poisson(1), [q.Station(UNIT, servers=2)]))
    with pytest.raises(q.TooLargeError, match="simulation"):
        q.max_throughput(make_line(1, [4] * 20, [1] * 20, [2] * 20))


def test_one_station_follows_pollaczek_and_khinchine():
    state = q.steady_state(make_line(0.999, [math.inf], [1], [4]), "exact")
    assert state.mean_number[0] == pytest.approx(0.999 + 0.999**2 * 5 / 0.002, rel=1e-8)


def test_a_long_overloaded_queue_does_not_overflow():
    state = q.steady_state(q.Line(q.Poisson(5), [q.Station(UNIT, capacity=3000)]), "exact")
    assert state.mean_number[0] == pytest.approx(3000 - 0.25)


def test_unlimited_is_the_limit_of_finite_with_phase_type_arrivals():
    def solved(capacity):
        parts = [q.Station(LAWS[1], capacity=capacity), q.Station(LAWS[2], capacity=2)]
        return q.steady_state(q.Line(q.fit_moments(4, 3), parts), "exact")

    unlimited, finite = solved(math.inf), solved(300)
    assert unlimited.mean_number == pytest.approx(finite.mean_number, rel=1e-8)
    assert unlimited.pmf(range(30)) == pytest.approx(finite.pmf(range(30)), abs=1e-10)
    assert pickle.loads(pickle.dumps(unlimited)).pmf(10**9).tolist() == [0, 0]


def test_phase_type_arrivals_agree_with_simulation():
    line = q.Line(q.Erlang(3, mean=1), [q.Station(law, capacity=2) for law in LAWS])
    state, run = q.steady_state(line, "exact"), q.steady_state(line, "simulation", seed=1)
    for name in state.measures:
        assert np.all(abs(getattr(state, name) - getattr(run, name)) <= 2.5 * run.half_width[name])


def test_phases_that_are_never_entered_change_nothing():
    odd, plain = (
        q.steady_state(q.Line(q.Poisson(1), [q.Station(law, capacity=2)] * 3), "exact")
        for law in (q.Coxian([1, 5], [0]), UNIT)
    )
    assert odd.mean_number == pytest.approx(plain.mean_number)


@pytest.mark.parametrize("method", ["exact", "windows", "decomposition", "auto"])
def test_blocking_can_make_a_line_unstable(method):
    line = make_line(2.88, [math.inf, 5, 5], [4] * 3, [2] * 3)
    with pytest.raises(q.UnstableError, match=r"2\.872.*load is 1\.002"):
        q.steady_state(line, method)


@pytest.mark.parametrize(
    "capacities", [[4] * 20, [math.inf, 5, 5, 5, 5], [10**9] * 2, [2] * 1000], ids=len
)
def test_too_large(capacities):
    size = len(capacities)
    with pytest.raises(q.TooLargeError, match="simulation"):
        q.steady_state(make_line(0.1, capacities, [1] * size, [2] * size), "exact")


@pytest.mark.parametrize("method", ["windows", "decomposition"])
@pytest.mark.parametrize(
    ("second", "blocking"),
    [
        (q.Station(UNIT, servers=2, capacity=3), "manufacturing"),
        (q.Station(UNIT, capacity=3), "communication"),
        (q.Station(UNIT), "manufacturing"),
    ],
)
def test_other_lines_are_sent_to_other_methods(method, second, blocking):
    with pytest.raises(q.UnsupportedError, match="'exact' or 'simulation'"):
        q.steady_state(q.Line(q.Poisson(0.1), [q.Station(UNIT), second], blocking), method)


@given(st.lists(stations, min_size=1, max_size=3), st.booleans(), st.booleans())
def test_the_size_is_counted_rightly(parts, waits, blocks):
    laws, capacities = [each.service for each in parts], [each.capacity for each in parts]
    chain = LineChain([LAWS[2], *laws], capacities, waits, blocks)
    assert len(np.unique(np.hstack(chain.states), axis=0)) == chain.size


@pytest.mark.parametrize("method", ["exact", "windows", "decomposition"])
@given(st.lists(stations, min_size=1, max_size=4), st.floats(0.1, 5), st.sampled_from([1e-6, 1e6]))
def test_conservation_and_units_of_time(method, parts, rate, unit):
    state = q.steady_state(q.Line(q.Poisson(rate), parts), method)
    pmf, means = state.pmf(range(5)), np.array([each.service.mean() for each in parts])
    assert pmf.sum(axis=1) == pytest.approx(1)
    assert pmf @ np.arange(5) == pytest.approx(state.mean_number)
    assert state.throughput == pytest.approx(rate * (1 - state.p_loss))
    serving = 1 - state.p_empty - state.p_blocked
    assert serving == pytest.approx(state.throughput * means, rel=2e-4)
    slower = [q.Station(each.service.scaled(unit), capacity=each.capacity) for each in parts]
    rescaled = q.steady_state(q.Line(q.Poisson(rate / unit), slower), method)
    assert rescaled.mean_flow_time == pytest.approx(state.mean_flow_time * unit)
