"""``transient`` by simulation, against closed forms, a chain built here, and the exact solver."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import qlib as q
from qlib.simulation import share_half_width

M, D, INF = q.Exponential, q.Deterministic, math.inf
FIELDS = list(q.Transient.measures)


def simulate(queue, times, initial=0, **options):
    return q.transient(queue, times, "simulation", initial, **{"seed": 1} | options)


def assert_near(result, **truths):
    """Within two half-widths, which is nearly four standard errors."""
    for name, truth in truths.items():
        assert np.all(abs(getattr(result, name) - truth) <= 2 * result.half_width[name] + 1e-6), (
            name
        )


def assert_level(result, within, truth):
    level = result.service_level(within)
    assert np.all(abs(level - truth) <= 2 * share_half_width(level, result.details["replications"]))


def count(arrival, times, **options):
    """The number of arrivals so far: nobody leaves."""
    return simulate(q.Queue(arrival, D(1e9), servers=INF), times, **options)


def test_overload_is_legal_in_the_short_run():
    assert_near(simulate(q.Queue(q.Poisson(1.2), M(mean=1)), [10]), mean_number=4.3742895)


def test_a_rush_is_not_three_steady_states():
    queue = q.Queue(q.Poisson(q.Schedule([0, 10, 20], [8, 12, 6])), M(mean=1), servers=10)
    assert_near(simulate(queue, [10, 20, 30]), mean_number=[9.3469, 32.5923, 8.6686])


@pytest.mark.parametrize(
    "rate", [q.Schedule([0, 10], [0.01, 10]), lambda t: 0.01 if t < 10 else 10]
)
@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_arrivals_resume_after_a_quiet_spell(rate):
    assert_near(
        count(q.Poisson(rate), [10, 20]), mean_number=[0.1, 100.1], variance_number=[0.1, 100.1]
    )


@pytest.mark.parametrize(
    "rate", [q.Schedule([0, 1], [10, 0], period=2), lambda t: 10 * (t % 2 < 1)]
)
@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_nobody_comes_while_the_rate_is_zero(rate):
    result = count(q.Poisson(rate), [1, 2, 3, 4, 20])
    assert result.mean_number[0] == result.mean_number[1]
    assert result.mean_number[2] == result.mean_number[3]
    assert_near(result, mean_number=[10, 10, 20, 20, 100])


@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_a_short_burst_is_found():
    burst = q.Poisson(lambda t: 5_000 if 61.3 <= t < 61.304 else 0.01)
    assert_near(count(burst, [100]), mean_number=21)


def test_resolution_finds_a_shorter_burst():
    burst = q.Poisson(lambda t: 50_000 if 61.3 <= t < 61.3004 else 0.01)
    assert_near(count(burst, [100], resolution=3e-4), mean_number=21)


def test_unlimited_servers_hold_a_poisson_number_whatever_the_service():
    service, times = scipy.stats.lognorm(0.8), np.array([0.5, 3, 7])

    def rate(t):
        return 6 + 6 * math.sin(2 * t)

    mean = [
        scipy.integrate.quad(lambda u, t=t: rate(u) * service.sf(t - u), 0, t)[0] for t in times
    ]
    result = simulate(q.Queue(q.Poisson(rate), service, servers=INF), times)
    assert_near(result, mean_number=mean, variance_number=mean, p_empty=np.exp(-np.array(mean)))
    assert not result.p_all_busy.any()
    assert np.all(result.service_level(0) == 1)


def test_general_patience_with_no_server_is_an_infinite_server_queue():
    queue = q.Queue(
        q.Poisson(4), M(mean=1), q.Schedule([0], [0]), patience=scipy.stats.uniform(0, 2)
    )
    result = simulate(queue, [1, 5])
    assert_near(result, mean_number=[3, 4], p_all_busy=1)
    assert not result.service_level(1e9).any()


def test_shift_ends_against_a_chain_of_waiting_and_busy():
    """Rate 3, patience of mean 2, room for 6; three servers until time 2, one until 3, then two."""
    states = [(w, b) for b in range(4) for w in range(7 - b)]

    def settle(w, b, c):
        starting = max(min(w, c - b), 0)
        return states.index((w - starting, b + starting))

    def run(p, c, duration, rate=3):
        generator, start = np.zeros((len(states),) * 2), np.zeros(len(states))
        for i, (w, b) in enumerate(states):
            start[settle(w, b, c)] += p[i]
            for dw, db, speed in [(1, 0, rate * (w + b < 6)), (-1, 0, w / 2), (0, -1, b)]:
                if speed:
                    generator[i, settle(w + dw, b + db, c)] += speed
        return start @ scipy.linalg.expm((generator - np.diag(generator.sum(1))) * duration)

    waiting, busy = np.transpose(states)
    p = run(run(np.eye(len(states))[states.index((1, 3))], 3, 2), 1, 0.5)
    n = waiting + busy
    queue = q.Queue(q.Poisson(3), M(mean=1), q.Schedule([0, 2, 3], [3, 1, 2]), 6, M(mean=2))
    result = simulate(queue, [2.5], initial=4, replications=50_000)
    assert_near(result, mean_number=p @ n, p_all_busy=p @ (busy >= 1), p_full=p @ (n == 6))
    # With no later arrivals, the newcomer has started once a server stands free.
    later = run(run(p * (n < 6), 1, 0.5, rate=0), 2, 0.3, rate=0)
    assert_level(result, 0.8, later @ (busy < 2))


@pytest.mark.parametrize("service", [M(mean=1), q.TimeVarying(lambda t: M(mean=1))])
@pytest.mark.parametrize("servers", [INF, q.Schedule([0, 1, 2], [1, 3, 2])])
@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_servers_beyond_the_capacity_stay_free(servers, service):
    queue, times = q.Queue(q.Poisson(2), service, servers, capacity=2), [0.5, 1.5, 5]
    exact, result = q.transient(queue, times, "exact"), simulate(queue, times)
    assert_near(result, **{name: getattr(exact, name) for name in FIELDS})
    assert_level(result, 0.6, exact.service_level(0.6))


def test_the_newcomer_counts_under_state_dependent_service():
    # One is in service. With the newcomer the queue is full, and that service runs at rate 2.
    queue = q.Queue(q.Poisson(1), q.StateDependent(lambda n: M(rate=n)), capacity=2)
    assert_level(simulate(queue, [0], initial=1), 0.5, 1 - math.exp(-1))
    # With room for one more, a later arrival speeds it up again.
    chain = np.array([[-3.0, 1.0], [0.0, -3.0]])
    queue = q.Queue(q.Poisson(1), q.StateDependent(lambda n: M(rate=n)), capacity=3)
    assert_level(simulate(queue, [0], initial=1), 0.5, 1 - scipy.linalg.expm(chain / 2)[0].sum())


def test_everyone_starts_in_the_end():
    service = q.TimeVarying(lambda t: M(rate=2 + math.sin(t)))
    result = simulate(q.Queue(q.Poisson(1), service), [3], replications=100)
    assert result.service_level(0) < result.service_level(1e9) == 1


def _bursty(t):
    return q.HyperExponential([0.5 + 0.4 * math.sin(t), 0.5 - 0.4 * math.sin(t)], [9, 2 + t / 4])


def _tiring(t):
    return q.Coxian([3 + math.cos(t), 1], [0.2 if t < 3 else 0.7])


def _discouraged(n):
    return q.HyperExponential([1 / (n + 2), (n + 1) / (n + 2)], [9, 6 / (n + 1)])


def _hurried(n):
    return q.HyperExponential([1 / (n + 1), n / (n + 1)], [0.4, 1 + n / 4])


SHIFTS = q.Schedule([0, 1.5, 2.5, 3], [3, 1, 0, 4], period=4)
ARRIVALS = [q.Erlang(3, mean=0.3), q.TimeVarying(_bursty), q.StateDependent(_discouraged)]
SERVICES = [q.Erlang(2, mean=1), q.TimeVarying(_tiring), q.StateDependent(_hurried)]


@pytest.mark.parametrize(("i", "j"), [(0, 0), (0, 1), (1, 0), (1, 2), (2, 1), (2, 2)])
@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_agrees_with_the_exact_solver(i, j):
    arrival, service = ARRIVALS[i], SERVICES[j]
    queue, times = q.Queue(arrival, service, SHIFTS, 7, M(mean=3)), [0, 1, 1.5, 2, 2.75, 3, 5.75]
    exact = q.transient(queue, times, "exact", initial=5)
    result = simulate(queue, times, initial=5, replications=20_000)
    assert_near(result, **{name: getattr(exact, name) for name in FIELDS})
    if not isinstance(service, q.StateDependent):
        for within in [0.25] if j else [0, 0.25, 1.4]:  # 2.75 + 0.25 is the start of a shift
            assert_level(result, within, exact.service_level(within))


def test_intervals_cover_the_truth():
    queue, mean = q.Queue(q.Poisson(3), M(mean=1), servers=INF), 3 * (1 - math.exp(-1))
    truths = {"mean_number": mean, "variance_number": mean, "p_empty": math.exp(-mean)}
    results = [simulate(queue, [1], seed=seed, replications=400) for seed in range(300)]
    for name, truth in truths.items():
        covered = np.mean([abs(getattr(r, name) - truth) <= r.half_width[name] for r in results])
        assert 0.91 <= covered <= 0.99, name


def test_what_was_never_seen_is_not_called_certain():
    result = simulate(q.Queue(q.Poisson(1e-6), M(mean=1), capacity=5), [0, 1], replications=100)
    for name in FIELDS:
        assert result.half_width[name][0] == 0 < result.half_width[name][1]


def test_a_replayed_day():
    queue = q.Queue(q.Trace([1, 0, 0, 0]), D(2), q.Schedule([0, 5], [0, 1]), capacity=3)
    result = simulate(queue, [0, 1, 6, 7, 11, 50], replications=3)
    assert result.mean_number.tolist() == [0, 3, 3, 2, 0, 0]
    assert result.p_all_busy.tolist() == [1, 1, 1, 1, 0, 0]
    assert result.service_level(4).tolist() == [0, 0, 0, 1, 1, 1]
    assert result.service_level(5).tolist() == [1, 0, 0, 1, 1, 1]
    assert not any(width.any() for width in result.half_width.values())


def test_a_newcomer_who_is_lost_needs_no_more_of_a_trace():
    result = simulate(q.Queue(D(1), q.Trace([3, 3, 3]), capacity=3), [8], 2, replications=2)
    assert result.service_level(2).tolist() == [0]


@given(st.floats(-6, 6), st.integers(1, 3), st.integers(0, 3))
def test_the_unit_of_time_does_not_matter(power, servers, initial):
    def answer(unit):
        rate = q.Schedule([0, 2 * unit], [3 / unit, 0.5 / unit], period=3 * unit)
        queue = q.Queue(q.Poisson(rate), q.Erlang(2, mean=unit), servers, 6, D(unit))
        result = simulate(queue, unit * np.array([1, 4.5]), initial, replications=50)
        return [result.mean_number, result.p_full, result.service_level(unit / 2)]

    np.testing.assert_allclose(answer(10**power), answer(1))


def test_one_seed_one_answer_however_the_work_is_split():
    queue = q.Queue(q.StateDependent(_discouraged), q.Erlang(2, mean=1), SHIFTS, patience=D(1))
    alone = simulate(queue, [1, 4], replications=7_000)
    with ThreadPoolExecutor(3) as pool:
        shared = simulate(queue, [1, 4], replications=7_000, executor=pool)
    for other in (
        pickle.loads(pickle.dumps(shared)),
        simulate(queue, [1, 4], replications=7_000, workers=2),
    ):
        assert alone.to_frame().equals(other.to_frame())
        assert np.array_equal(alone.service_level(0.5), other.service_level(0.5))


def test_a_seed_couples_two_staffing_plans():
    few, many = (
        simulate(q.Queue(q.Poisson(5), M(mean=1), servers), np.arange(20), replications=2)
        for servers in (5, 6)
    )
    assert np.all(many.mean_number <= few.mean_number)


@pytest.mark.parametrize(
    ("arrival", "message"),
    [
        (q.Poisson(lambda t: 3 - t), "at time 3"),
        (q.Poisson(lambda t: math.nan if t > 2 else 1), "at time 2"),
        (q.TimeVarying(lambda t: q.Erlang(1 + (t > 4), mean=1)), "2 phases at time 4"),
        (D(0), "too many"),
    ],
)
def test_faulty_arrivals_are_named(arrival, message):
    with pytest.raises(q.ModelError, match=message):
        simulate(q.Queue(arrival, M(mean=1)), [5])


@pytest.mark.parametrize("option", [{"replications": 1}, {"workers": 0}, {"resolution": -1}])
def test_bad_options_are_named(option):
    with pytest.raises(q.ModelError, match=next(iter(option))):
        simulate(q.Queue(q.Poisson(1), M(mean=1)), [5], **option)
