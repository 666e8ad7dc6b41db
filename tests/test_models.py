import dataclasses
import math
import pickle

import pytest
from scipy import stats

import qlib as q

M, ARRIVALS = q.Exponential(mean=1), q.Poisson(1)
DESK = q.Station(M)


@pytest.mark.parametrize(
    ("model", "kendall"),
    [
        (q.Queue(ARRIVALS, M), "M/M/1"),
        (q.Queue(q.Deterministic(1), stats.gamma(2), servers=math.inf), "D/G/inf"),
        (q.Queue(q.Erlang(3, mean=1), q.fit_moments(1, 4), 2, 5, patience=M), "E3/H2/2/5+M"),
        (q.Queue(q.Poisson(math.exp), M, servers=q.Schedule([0, 1], [0, 2])), "M(t)/M/c(t)"),
        (q.Line(ARRIVALS, [DESK, q.Station(M, 2, 4)]), "M/M/1 → M/2/4"),
    ],
)
def test_repr_shows_kendalls_notation(model, kendall):
    assert kendall in repr(pickle.loads(pickle.dumps(model)))


def test_models_are_immutable_values():
    queue = q.Queue(ARRIVALS, M, servers=2)
    with pytest.raises(AttributeError):
        queue.servers = 3
    assert dataclasses.replace(queue, servers=4).load == 0.25
    assert len({queue, q.Queue(q.Poisson(1), q.Exponential(rate=1), servers=2)}) == 1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: q.Queue(0.5, M), r"Poisson\(rate\)"),
        (lambda: q.Queue(ARRIVALS, ARRIVALS), "service cannot be Poisson"),
        (lambda: q.Queue(ARRIVALS, M, servers=0), "servers.*0"),
        (lambda: q.Queue(ARRIVALS, M, servers=True), "servers"),
        (lambda: q.Queue(ARRIVALS, M, servers=3, capacity=2), "at least servers"),
        (lambda: q.Queue(ARRIVALS, M, servers=q.Schedule([0, 4], [1, 1.5])), "time 4"),
        (lambda: q.Line(ARRIVALS, []), "non-empty"),
        (lambda: q.Line(ARRIVALS, [M]), r"stations\[0\]"),
        (lambda: q.Line(ARRIVALS, [DESK], blocking="none"), "blocking"),
        (lambda: q.ClosedLine([DESK, DESK], [0, 0]), "at least one"),
        (lambda: q.ClosedLine([DESK, DESK], [1]), "each of the 2"),
        (lambda: q.Network([DESK, DESK], [[1], [2]], [1, 0]), r"routing\[1\]"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(q.ModelError, match=cause):
        make()
