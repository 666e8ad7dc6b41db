import numpy as np
import pytest

import qlib as q
from benchmarks.line_cases import LONG, TABLES, entries, line_of

UNIT = q.Exponential(mean=1)


@pytest.mark.parametrize("number", [1, 14])
def test_exact_where_it_is_quick(number):
    assert q.steady_state(line_of(TABLES[number]), seed=1).method == "exact"


@pytest.mark.parametrize(("rows", "column"), [(TABLES[7], "exact"), (LONG["L20"], "simulation")])
def test_otherwise_simulation_keeps_the_promise(rows, column):
    state, rows = q.steady_state(line_of(rows), seed=1), rows[rows.measure == "mean_number"]
    assert state.method == "simulation"
    assert np.all(state.half_width["mean_number"] <= 0.018 * state.mean_number)
    assert entries(state, rows) == pytest.approx(rows[column], rel=0.03)


def test_a_run_that_is_too_short_warns():
    with pytest.warns(q.ApproximationWarning, match="too wide to promise 3%"):
        q.steady_state(line_of(TABLES[7]), seed=1, customers=500)


def test_a_closed_line_is_simulated():
    state = q.steady_state(q.ClosedLine([q.Station(UNIT)] * 2, [3, 0]), seed=1)
    assert state.throughput == pytest.approx(3 / 4, rel=0.01)


def test_unlimited_stations_are_simulated():
    state = q.steady_state(q.Line(q.Poisson(0.5), [q.Station(UNIT)] * 2), seed=1)
    assert state.mean_number == pytest.approx([1, 1], rel=0.03)
