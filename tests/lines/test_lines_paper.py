"""The plain steps, against the printed tables and against the guarded method."""

import numpy as np
import pytest

import qlib as q
from benchmarks.line_cases import TABLES, line_of
from qlib.lines import paper

# These tests go where the method is weak. Its warnings have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore:.*can miss by 10%")

UNIT = q.Exponential(mean=1)


@pytest.mark.parametrize("number", TABLES)
@pytest.mark.parametrize(("arrivals", "column"), [("poisson", "step1"), ("coxian", "jp")])
def test_the_plain_steps_give_the_tables_and_the_guarded_answer(number, arrivals, column):
    rows = TABLES[number]
    line = line_of(rows)
    services = [each.service for each in line.stations]
    capacities = [min(each.capacity, 2000) for each in line.stations]
    plain = paper.solve(line.gap, services, capacities, step_one_only=arrivals == "poisson")
    guarded = q.steady_state(line, "decomposition", arrivals=arrivals)
    for i, p in enumerate(plain):
        assert p == pytest.approx(guarded.pmf(range(p.size))[i], abs=2e-6)
    printed = rows[rows.measure == "mean_number"]
    means = np.array([p @ np.arange(p.size) for p in plain])
    assert means[printed.station - 1] == pytest.approx(printed[column], abs=0.005)


def test_substitution_overloads_a_bottleneck():
    with pytest.raises(q.ConvergenceError, match="overloaded"):
        paper.solve(q.Exponential(rate=3), [UNIT.scaled(0.2), UNIT], [8, 8])


@pytest.mark.parametrize("capacities", [[2], [2, 0], [np.inf, 2]])
def test_bad_capacities(capacities):
    with pytest.raises(q.ModelError, match="capacit"):
        paper.solve(UNIT, [UNIT, UNIT], capacities)
