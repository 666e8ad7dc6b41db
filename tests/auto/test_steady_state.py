import pytest

import qlib as q
from qlib.auto import steady_state as policy

fit = q.fit_moments


def test_it_is_exact_where_that_is_quick():
    assert q.steady_state(q.Queue(fit(1 / 28.8, 2), fit(1, 4), 32)).method == "exact"


@pytest.mark.parametrize("load", [0.6, 0.999])
def test_it_uses_the_reduced_state_when_nobody_or_everybody_waits(load):
    state = q.steady_state(q.Queue(q.Poisson(256 * load), q.Erlang(4, mean=1), 256))
    assert (state.method, state.utilization) == ("reduced", pytest.approx(load))


@pytest.mark.parametrize(
    ("servers", "load", "gaps", "scv", "method"),
    [(32, 0.999, 2, 9, "reduced"), (48, 0.4, 2, 9, "reduced"), (3, 0.6, 0.5, 3, "simulation")],
)
def test_without_the_exact_method_it_keeps_its_promise(
    monkeypatch, servers, load, gaps, scv, method
):
    queue = q.Queue(fit(1 / (load * servers), gaps), fit(1, scv), servers)
    exact = q.steady_state(queue, "exact")
    monkeypatch.setattr(policy.exact, "estimated_seconds", lambda model: float("inf"))
    state = q.steady_state(queue, seed=1)
    assert state.method == method
    assert state.mean_number == pytest.approx(exact.mean_number, rel=0.02)
    assert exact.p_wait < 0.05 or state.p_wait == pytest.approx(exact.p_wait, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*can miss by 10%")
def test_it_distrusts_the_reduced_states_wait_probability_in_between():
    queue = q.Queue(fit(1 / (0.9 * 256), 4), fit(1, 9), 256)
    assert not policy.is_trusted(queue, q.steady_state(queue, "reduced"))


def test_a_short_run_is_lengthened():
    state = q.steady_state(q.Queue(q.Poisson(0.9), q.Deterministic(1), capacity=999), seed=1)
    assert state.half_width["mean_number"] < 0.01 * state.mean_number
    assert state.mean_number == pytest.approx(0.9 + 0.81 / 0.2, rel=0.02)


def test_it_turns_to_the_exact_method_if_that_beats_a_longer_run(monkeypatch):
    monkeypatch.setattr(policy, "QUICK_SECONDS", 0.0)
    assert q.steady_state(q.Queue(q.Poisson(1.7), fit(1, 9), 2), seed=1).method == "exact"


def test_it_warns_if_the_run_asked_for_is_too_short():
    with pytest.warns(q.ApproximationWarning, match="half-width"):
        q.steady_state(q.Queue(q.Poisson(1.8), q.Deterministic(1), 2), seed=1, customers=500)


def test_it_warns_if_the_load_is_too_near_1_to_simulate():
    queue = q.Queue(q.Erlang(2, mean=1 / 0.99999), q.Empirical([0.1, 0.1, 2.8]))
    with pytest.warns(q.ApproximationWarning) as caught:
        state = q.steady_state(queue)
    assert any("too near 1" in str(each.message) for each in caught)
    assert state.mean_wait == pytest.approx((0.5 + queue.service.scv()) / 2e-5, rel=1e-4)  # Kingman
