import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qlib as q
from qlib.reduced import asymptotic_tail, solve_levels

# These tests go where the method is weak. Its warnings have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore:.*can miss by 10%")

M, fit = q.Exponential(mean=1), q.fit_moments
LOOPING = q.PhaseType([0.6, 0.4], [[-3, 1], [0.2, -0.7]])
UNREACHABLE = q.HyperExponential([0.0, 0.3, 0.7], [0.01, 0.5, 2])


def reduced(queue, variant="refined"):
    return q.steady_state(queue, method="reduced", variant=variant)


def assert_same(state, reference, rel):
    for name in state.measures:
        assert getattr(state, name) == pytest.approx(getattr(reference, name), rel=rel), name
    assert state.pmf(range(40)) == pytest.approx(reference.pmf(range(40)), abs=rel)


@pytest.mark.parametrize(("variant", "rel"), [("refined", 1e-9), ("paper", 1e-5)])
@pytest.mark.parametrize(
    "queue",
    [
        q.Queue(fit(0.14, 9), M, 8),
        q.Queue(fit(0.1, 0.3), M, 8, 20),
        q.Queue(fit(0.1, 4), M, 8, 8),
        q.Queue(fit(1.6, 0.3), LOOPING),
        q.Queue(UNREACHABLE.scaled(1.2), UNREACHABLE),
        q.Queue(fit(1 / 0.999, 4), fit(1, 9)),
        q.Queue(LOOPING, fit(2, 0.2), capacity=6),
        q.Queue(LOOPING, fit(2, 5), capacity=1),
        q.Queue(q.Poisson(7), LOOPING, 8, 8),
        q.Queue(
            q.StateDependent(lambda n: fit(0.2 + n / 50, 3 + n)),
            q.StateDependent(lambda n: q.Exponential(mean=1 + n / 20)), 4, 12,
        ),
        q.Queue(
            q.StateDependent(lambda n: fit(0.5 + n, 3)),
            q.StateDependent(lambda n: fit(1, 2 + 1 / n)),
        ),
    ],
    ids=lambda queue: queue.kendall,
)  # fmt: skip
def test_it_is_exact_for_exponential_service_one_server_and_erlangs_loss(queue, variant, rel):
    assert_same(reduced(queue, variant), q.steady_state(queue, "exact"), rel)


def test_the_variants_agree_for_poisson_arrivals():
    queue = q.Queue(q.Poisson(6.4), fit(1, 4), 8)
    assert_same(reduced(queue, "paper"), reduced(queue), 1e-5)


def test_the_papers_closure_breaks_littles_law_and_the_refined_one_does_not():
    queue = q.Queue(fit(1 / 6.4, 16), fit(1, 4), 8, 24)
    paper, refined, exact = reduced(queue, "paper"), reduced(queue), q.steady_state(queue, "exact")
    assert 8 * paper.utilization / paper.throughput == pytest.approx(0.97, abs=0.005)
    assert 8 * refined.utilization / refined.throughput == pytest.approx(1, abs=1e-9)
    means = [each.mean_number for each in (paper, refined, exact)]
    assert means == pytest.approx([9.816, 10.070, 10.092], abs=1e-3)


def test_the_tail_is_that_of_the_exact_chain():
    queue = q.Queue(fit(0.4, 3), LOOPING, 4)
    exact, state = q.steady_state(queue, "exact"), reduced(queue)
    decay = asymptotic_tail(queue.gap, queue.service, 4).decay
    assert decay == pytest.approx(exact.pmf(301) / exact.pmf(300), rel=1e-10)
    assert decay == pytest.approx(state.pmf(state.tail_level + 1) / state.pmf(state.tail_level))
    assert state.pmf(np.arange(5000)).sum() == pytest.approx(1, abs=1e-12)
    assert_same(state, reduced(q.Queue(queue.gap, LOOPING, 4, 10**9)), 1e-9)


def test_the_paper_reports_its_sweeps_and_its_tail_level():
    queue = q.Queue(fit(1 / 7, 4), fit(1, 4), 8)
    solved, state = solve_levels(queue, "paper"), reduced(queue, "paper")
    limit = asymptotic_tail(queue.gap, queue.service, 8).shape
    assert state.iterations == solved.iterations > 5 * reduced(queue).iterations
    assert state.tail_level == len(solved.conditional) - 1 > 8
    assert solved.conditional[-1] == pytest.approx(limit, abs=1e-9)
    assert reduced(q.Queue(queue.gap, queue.service, 8, 16), "paper").tail_level is None


@pytest.mark.parametrize(
    ("servers", "load", "gaps", "scv"),
    [
        (4096, 0.999, 4, 4),
        (53, 0.7, 0.5, 33),
        (160, 0.84, 1, 54),
        (50, 1e-9, 0.25, 4),
        (20, 0.1, 0.2, 0.05),
    ],
)
def test_hard_cases_converge(servers, load, gaps, scv):
    state = reduced(q.Queue(fit(1 / (load * servers), gaps), fit(1, scv), servers))
    assert state.utilization == pytest.approx(load, rel=1e-9, abs=0)


@settings(max_examples=40)
@given(
    st.integers(1, 40), st.floats(0.05, 0.98), st.floats(0.25, 16), st.floats(0.25, 16),
    st.sampled_from([0, 1, 30, math.inf]), st.sampled_from([1e-6, 1e6]),
)  # fmt: skip
def test_littles_law_holds_in_any_unit_of_time(servers, load, gaps, scv, room, unit):
    def solve(unit):
        return reduced(
            q.Queue(fit(unit / (load * servers), gaps), fit(unit, scv), servers, servers + room)
        )

    state, scaled = solve(1), pickle.loads(pickle.dumps(solve(unit)))
    assert state.throughput == pytest.approx(load * servers * (1 - state.p_loss), rel=1e-9)
    assert state.mean_flow_time == pytest.approx(state.mean_wait + 1, rel=1e-9)
    assert state.mean_number == pytest.approx(state.throughput * state.mean_flow_time, rel=1e-9)
    assert scaled.mean_flow_time == pytest.approx(unit * state.mean_flow_time, rel=1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_papers_tolerances_follow_the_unit_of_time(unit):
    one, other = (reduced(q.Queue(fit(u / 3, 4), fit(u, 4), 4), "paper") for u in (1, unit))
    assert other.mean_wait == pytest.approx(unit * one.mean_wait, rel=1e-7)


def test_other_laws_are_fitted_with_a_warning():
    service = stats.lognorm(0.8)
    with pytest.warns(q.ApproximationWarning):
        state = reduced(q.Queue(q.Poisson(0.5), service))
    assert state.mean_wait == pytest.approx(0.25 * service.moment(2) / (1 - 0.5 * service.mean()))


def test_bad_requests():
    queue = q.Queue(q.Poisson(4000), fit(1, 4), 4096)
    with pytest.raises(q.ModelError, match="variant"):
        reduced(queue, "best")
    with pytest.raises(q.TooLargeError, match="refined"):
        reduced(queue, "paper")
    with pytest.raises(q.UnsupportedError, match="reduced equations"):
        solve_levels(q.Queue(q.Poisson(1), M, patience=M))
    with pytest.raises(q.UnstableError, match="load is 2"):
        solve_levels(q.Queue(q.Poisson(2), M))
