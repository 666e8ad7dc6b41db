import numpy as np
import pytest

import qlib as q
from qlib.features import FEATURES
from qlib.methods import METHODS

M = q.Exponential(mean=1)
QUEUE = q.Queue(q.Poisson(0.5), M)
DAY = q.Queue(q.Poisson(q.Schedule([0, 1], [1, 2])), M)


@pytest.mark.parametrize("row", METHODS, ids=lambda row: row.function)
def test_a_row_of_the_table_names_a_function_and_known_features(row):
    assert row.load().__name__ == row.question
    assert set(row.handles.replace("~", "").split()) <= set(FEATURES)


@pytest.mark.parametrize(
    ("ask", "error", "cause"),
    [
        (lambda: q.flow_times(QUEUE, 0), q.ModelError, "customers"),
        (lambda: q.flow_times(QUEUE, 10**12), q.TooLargeError, "steady_state"),
        (lambda: q.flow_times("M/M/1", 5), q.ModelError, "model must be"),
        (lambda: q.flow_times(QUEUE, 5, "guess"), q.ModelError, "'closure'.*'guess'"),
        (lambda: q.flow_times(QUEUE, 5, "closure", seed=1), q.ModelError, "'seed'.*variant"),
        (lambda: q.flow_times(QUEUE, 5, sead=1), q.ModelError, "'sead'"),
        (lambda: q.flow_times(QUEUE, 5, "closure", 2), q.UnsupportedError, "initial.*'exact'"),
        (lambda: q.flow_times(q.Queue(M, M, 1, 3), 5, initial=4), q.ModelError, "capacity, 3"),
        (lambda: q.transient(QUEUE, [0, 2, 1]), q.ModelError, "1 follows 2"),
        (lambda: q.transient(QUEUE, [np.nan]), q.ModelError, "times"),
        (
            lambda: q.flow_times(q.ClosedLine([q.Station(M)], [1]), 1),
            q.UnsupportedError,
            "transient",
        ),
        (lambda: q.steady_state(DAY), q.UnsupportedError, "change with time.*transient"),
        (lambda: q.steady_state(QUEUE, "windows"), q.UnsupportedError, "'reduced'"),
        (lambda: q.steady_state(q.Queue(q.Poisson(10), M, 8)), q.UnstableError, "1.25"),
        (lambda: q.steady_state(q.Queue(M, M)), q.UnstableError, "load is 1,"),
    ],
)
def test_bad_questions_name_their_cause(ask, error, cause):
    with pytest.raises(error, match=cause):
        ask()


def test_auto_takes_a_seed_and_names_the_method_it_used():
    assert q.flow_times(QUEUE, 5, seed=1).method == "exact"


@pytest.mark.parametrize(
    "ask",
    [
        lambda queue: q.transient(queue, [1], "reduced"),
        lambda queue: q.steady_state(queue, "reduced"),
        lambda queue: q.flow_times(queue, 2, "closure", variant="paper"),
        lambda queue: q.steady_state(
            q.Line(queue.arrival, [q.Station(queue.service)]), customers=500
        ),
    ],
)
def test_a_warning_points_at_the_users_line(ask):
    with pytest.warns(q.ApproximationWarning) as caught:
        ask(q.Queue(q.Poisson(0.9), q.Deterministic(1)))
    assert {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize("method", ["closure", "lattice", "particles", "simulation"])
@pytest.mark.parametrize("service", [q.Deterministic(2), q.Erlang(2, mean=0.5)])
def test_every_flow_time_is_below_a_huge_time(method, service):
    result = q.flow_times(q.Queue(q.Deterministic(1), service), 4, method)
    assert result.cdf([1e300, np.finfo(float).max]) == pytest.approx(1)
