import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qlib as q
from benchmarks.line_cases import TABLES, entries, line_of, make_line, random_line
from qlib.lines import IsolatedStation, fit_coxian, offered_gaps
from qlib.lines.paper import moments

# These tests go where the method is weak. Its warnings have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore:.*can miss by 10%")


def flows(line, state):
    return (1 - state.p_empty - state.p_blocked) / [s.service.mean() for s in line.stations]


@pytest.mark.parametrize("number", TABLES)
@pytest.mark.parametrize(("arrivals", "column"), [("poisson", "step1"), ("coxian", "jp")])
def test_printed_tables(number, arrivals, column):
    rows = TABLES[number]
    state = q.steady_state(line_of(rows), "decomposition", arrivals=arrivals)
    assert entries(state, rows) == pytest.approx(rows[column], abs=0.005)


@pytest.mark.parametrize("unlimited", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_random_lines_converge_and_conserve_flow(seed, unlimited):
    line = random_line(seed, unlimited)
    state = q.steady_state(line, "decomposition")
    assert flows(line, state) == pytest.approx(state.throughput, rel=1e-5)


def test_a_bottleneck_behind_many_full_stations():
    """No float is close enough to the throughput to fill these in one backward sweep."""
    line = make_line(3, [8] * 6, [3] * 5 + [1], [1] * 6)
    state = q.steady_state(line, "decomposition")
    rate = 1 - 2 / (3**10 - 1)  # the last station is an M/M/1/9 queue at load 3
    assert flows(line, state) == pytest.approx(rate, rel=1e-6)
    assert state.p_loss == pytest.approx(1 - rate / 3, rel=1e-6)


def test_failure_on_a_stable_line_blames_the_method():
    line = make_line(2.2, [math.inf, 3, 3], [4] * 3, [2, 4, 8])
    assert q.max_throughput(line) > 2.2
    with pytest.raises(q.ConvergenceError, match="'decomposition' failed") as caught:
        q.steady_state(line, "decomposition")
    assert "unstable" not in str(caught.value)


def test_step_one_may_fail_where_the_whole_method_does_not():
    line = make_line(0.76, [math.inf, 2, 2, 2], [1] * 4, [0.25] * 4)
    with pytest.raises(q.ConvergenceError):
        q.steady_state(line, "decomposition", arrivals="poisson")
    assert flows(line, q.steady_state(line, "decomposition")) == pytest.approx(0.76)


def test_roomy_exponential_stations_are_independent():
    line = make_line(0.5, [math.inf, 60, 60], [1, 2, 0.8], [1] * 3)
    state, loads = q.steady_state(line, "decomposition"), 0.5 / np.array([[1], [2], [0.8]])
    assert state.pmf(range(9)) == pytest.approx((1 - loads) * loads ** np.arange(9), abs=1e-8)


def test_any_phase_type_or_a_fitted_one():
    loop = q.PhaseType([0.5, 0.2, 0.3], [[-3, 1, 1], [0.5, -2, 1], [1, 0, -4]])
    line = q.Line(q.Poisson(0.6), [q.Station(loop, capacity=3)] * 3)
    state, truth = q.steady_state(line, "decomposition"), q.steady_state(line, "exact")
    assert state.throughput == pytest.approx(truth.throughput, rel=0.01)
    fixed = q.Line(q.Poisson(0.6), [q.Station(q.Deterministic(1), capacity=3)] * 2)
    with pytest.warns(q.ApproximationWarning):
        q.steady_state(fixed, "decomposition")


def test_bad_requests():
    with pytest.raises(q.ModelError, match="arrivals must be one of"):
        q.steady_state(line_of(TABLES[8]), "decomposition", arrivals="erlang")
    with pytest.raises(q.UnsupportedError, match=r"not Poisson.*'windows'"):
        q.steady_state(q.Line(q.Erlang(2, mean=1), line_of(TABLES[8]).stations), "decomposition")
    with pytest.raises(q.TooLargeError, match="simulation"):
        q.steady_state(make_line(1, [10**9] * 2, [2] * 2, [2] * 2), "decomposition")


def test_an_isolated_station_is_the_exact_queue():
    gap, service = q.fit_moments(1, 3), q.Erlang(3, mean=0.9)
    truth = q.steady_state(q.Line(gap, [q.Station(service, capacity=4)]), "exact")
    alone = IsolatedStation(gap, service, 4)
    assert alone.pmf == pytest.approx(truth.pmf(range(5))[0])
    assert alone.p_refused == pytest.approx(truth.p_loss)


def test_offered_gaps_undo_thinning():
    gap, refused = q.fit_moments(1, 3), 0.3
    thinned = q.PhaseType(gap.alpha, gap.generator + refused * np.outer(gap.exit_rates, gap.alpha))
    assert offered_gaps(moments(thinned), refused) == pytest.approx(moments(gap))


@given(st.floats(0.05, 50), st.floats(1.01, 20))
def test_the_fit_keeps_two_moments_or_three(scv, skew):
    wanted = np.array([1, 1 + scv, skew * (1 + scv) ** 2])
    kept = 3 if scv > 1.01 and skew > 1.51 else 2
    assert moments(fit_coxian(wanted))[:kept] == pytest.approx(wanted[:kept])
