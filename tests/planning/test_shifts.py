import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qlib as q

SHIFTS = [(0, 2), (1, 4), (2, 4), [(0, 1), (2, 3)]]
COVERS = np.array([[1, 0, 0, 1], [1, 1, 0, 0], [0, 1, 1, 1], [0, 1, 1, 0]])


@given(
    st.lists(st.integers(0, 4), min_size=4, max_size=4),
    st.lists(st.integers(1, 9), min_size=4, max_size=4),
)
def test_no_roster_is_cheaper(need, costs):
    every = np.array(list(itertools.product(range(5), repeat=4)))
    roster = q.cover_shifts(need, SHIFTS, costs)
    assert roster.cost == (every @ costs)[(every @ COVERS.T >= need).all(axis=1)].min()
    assert (roster.servers(np.arange(4)) >= need).all()
    assert roster.cost == roster.shifts["count"] @ roster.shifts["cost"]


@pytest.mark.parametrize("unit", [1e-6, 0.1, 1, 1e6])
def test_a_week_of_five_day_shifts_wraps_round(unit):
    # 105 days of work need at least 21 people, and no rounding of the linear program has fewer
    # than its optimum, 22.33.
    need = q.Schedule(np.arange(7) * unit, [17, 13, 15, 19, 14, 16, 11], period=7 * unit)
    roster = q.cover_shifts(need, 5 * unit)
    assert roster.shifts["count"].sum() == 23
    assert (roster.servers(need.starts) >= need.values).all()


def test_a_shift_that_ends_inside_an_interval_covers_only_its_part():
    roster = q.cover_shifts([2, 2], [(0, 1.5), (1.25, 2)])
    assert roster.servers([0, 1.3, 1.6]).tolist() == [2, 4, 2]
    assert roster.plot().get_ylabel() == "servers"
    assert "4 people" in repr(roster)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 1, 1], [(0, 2)]), "just after time 2"),
        (([1, 1], []), "at least one"),
        (([1, 1], [3]), "longer than"),
        (([1, 1], [(2, 1)]), "pair"),
        (([1, 1], [1, 2], [1]), "2 entries"),
        (([1, 1], [1], [-1]), "above 0"),
        (([1, -1], [1]), "negative"),
        ((q.Schedule([0], [3]), [1]), "horizon="),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(q.ModelError, match=message):
        q.cover_shifts(*arguments)
