"""The forward equations, against closed forms and a chain that lists every server."""

import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import qlib as q
from qlib.exact import forward
from qlib.markov.stepping import Stepper

M = q.Exponential(mean=1)
H2 = q.HyperExponential([0.3, 0.7], [0.5, 3])
LOOP = q.PhaseType([0.6, 0.4], [[-3, 2], [0.5, -1.5]])
FIELDS = list(q.Transient.measures)


def exact(queue, times, **options):
    return q.transient(queue, times, method="exact", **options)


class BruteForce:
    """A state is (phases of those in service, number waiting, phase of the gap)."""

    def __init__(self, queue):
        self.queue = queue
        self.staff = queue.servers if callable(queue.servers) else lambda t: queue.servers
        self.breaks = getattr(queue.servers, "starts", np.zeros(1))
        most = int(max(map(self.staff, self.breaks)))
        phases = range(self.law(queue.service, 0, 1).phases)
        self.states = [
            (pool, waiting, k)
            for busy in range(most + 1)
            for pool in itertools.combinations_with_replacement(phases, busy)
            for waiting in range(queue.capacity - busy + 1)
            for k in range(self.law(queue.gap, 0, 0).phases)
        ]
        self.index = {state: i for i, state in enumerate(self.states)}
        self.busy = np.array([len(pool) for pool, _, _ in self.states])
        self.number = self.busy + [waiting for _, waiting, _ in self.states]

    @staticmethod
    def law(law, t, n):
        if isinstance(law, q.TimeVarying | q.StateDependent):
            return law.at(t if isinstance(law, q.TimeVarying) else n)
        return law

    def settled(self, pool, waiting, k, servers, beta):
        if not waiting or len(pool) >= servers:
            yield self.index[tuple(sorted(pool)), waiting, k], 1.0
            return
        for j, chance in enumerate(beta):
            for i, rest in self.settled((*pool, j), waiting - 1, k, servers, beta):
                yield i, chance * rest

    def matrices(self, t, servers, arrivals):
        """The generator, and the map that a change to ``servers`` makes at once."""
        rates, shift = np.zeros((2, len(self.states), len(self.states)))
        theta = 1 / self.queue.patience.mean() if self.queue.patience else 0
        levels = range(self.queue.capacity + 1)
        gaps = [self.law(self.queue.gap, t, n) for n in levels]
        services = [self.law(self.queue.service, t, max(n, 1)) for n in levels]
        for i, (pool, waiting, k) in enumerate(self.states):
            n = len(pool) + waiting
            gap, service = gaps[n], services[n]
            moves = [((pool, waiting - 1, k), theta * waiting)] if waiting else []
            for new in range(gap.phases * arrivals):
                moves.append(((pool, waiting, new), gap.generator[k, new] * (new != k)))
                joined = waiting + (n < self.queue.capacity)
                moves.append(((pool, joined, new), gap.exit_rates[k] * gap.alpha[new]))
            for place, j in enumerate(pool):
                rest = pool[:place] + pool[place + 1 :]
                moves.append(((rest, waiting, k), service.exit_rates[j]))
                for new in range(service.phases):
                    moves.append(
                        (((*rest, new), waiting, k), service.generator[j, new] * (new != j))
                    )
            for state, rate in moves:
                for target, chance in self.settled(*state, servers, service.alpha):
                    rates[i, target] += rate * chance
            for target, chance in self.settled(pool, waiting, k, servers, service.alpha):
                shift[i, target] += chance
        return rates - np.diag(rates.sum(axis=1)), shift

    def carry(self, p, start, end, arrivals=True):
        cuts = [start, *self.breaks[(start < self.breaks) & (self.breaks <= end)], end]
        varying = any(isinstance(x, q.TimeVarying) for x in (self.queue.gap, self.queue.service))
        for a, b in itertools.pairwise(cuts):
            servers = self.staff(a)
            alive = np.ones(p.size) if arrivals else self.busy >= servers
            rates, shift = self.matrices(a, servers, arrivals)
            p = p @ shift * alive
            if varying and b > a:
                p = integrate.solve_ivp(
                    lambda t, p, c=servers, on=alive: p @ self.matrices(t, c, arrivals)[0] * on,
                    (a, b), p, "DOP853", rtol=1e-9, atol=1e-11,
                ).y[:, -1]  # fmt: skip
            else:
                p = p @ linalg.expm(rates * alive * (b - a))
        return p

    def solve(self, times, initial, within):
        p, rows = np.zeros(len(self.states)), []
        for k, chance in enumerate(self.law(self.queue.gap, 0, initial).alpha):
            p[self.index[(), initial, k]] = chance
        for before, t in itertools.pairwise([0, *times]):
            p = self.carry(p, before, t)
            mean, full = p @ self.number, self.number == self.queue.capacity
            level = p @ ~full - self.carry(p * ~full, t, t + within, arrivals=False).sum()
            events = self.number == 0, self.busy >= self.staff(t), full
            rows.append([mean, p @ (self.number - mean) ** 2, *(p @ e for e in events), level])
        return np.transpose(rows)


SHIFTS = q.Schedule([0, 1, 2, 2.5, 3], [3, 1, 0, 4, 2])
WAVE = q.TimeVarying(
    lambda t: q.HyperExponential([0.5 + 0.3 * math.sin(t), 0.5 - 0.3 * math.sin(t)], [1, 3 + t])
)
SMALL = {
    "shifts": q.Queue(q.Poisson(3), M, SHIFTS, 40, q.Exponential(mean=2)),
    "phases": q.Queue(q.Erlang(2, mean=0.4), LOOP, SHIFTS, 7, M),
    "three phases": q.Queue(H2, q.Coxian([3, 2, 4], [0.8, 0.5]), 3, 5),
    "no waiting room": q.Queue(LOOP, H2, 2, 2),
    "more servers than room": q.Queue(H2, LOOP, SHIFTS, 2),
    "changing gaps": q.Queue(WAVE, M, SHIFTS, 4),
    "changing service": q.Queue(q.Poisson(2), WAVE, q.Schedule([0, 1, 2], [2, 1, 2]), 3),
    "gaps by state": q.Queue(q.StateDependent(lambda n: LOOP.scaled(0.1 + n / 5)), H2, SHIFTS, 6),
}


@pytest.mark.parametrize("name", SMALL)
def test_matches_brute_force(name):
    times = [0, 0.3, 0.9, 1, 1.2, 2.1, 2.5, 3]
    result = exact(SMALL[name], times, initial=2)
    found = [*(getattr(result, field) for field in FIELDS), result.service_level(0.5)]
    np.testing.assert_allclose(found, BruteForce(SMALL[name]).solve(times, 2, 0.5), atol=1e-7)


@pytest.mark.parametrize("cost", [0.0, math.inf])
@pytest.mark.parametrize("arrival", [LOOP.scaled(0.2), WAVE])
def test_every_way_of_stepping_agrees(monkeypatch, cost, arrival):
    queue, times = q.Queue(arrival, H2, SHIFTS, patience=M), [0.5, 1.5, 4]
    usual = exact(queue, times, resolution=0.1)
    monkeypatch.setattr(Stepper, "implicit_cost", lambda self: cost)
    forced = exact(queue, times, resolution=0.1)
    np.testing.assert_allclose(forced.to_frame(), usual.to_frame(), atol=1e-7)


def test_service_that_follows_the_state():
    service = q.StateDependent(lambda n: q.HyperExponential([1 / (n + 1), n / (n + 1)], [1, n]))
    queue, times = q.Queue(H2.scaled(0.3), service, SHIFTS, 6), [0, 1.5, 2.5, 4]
    result = exact(queue, times, initial=4)
    expected = BruteForce(queue).solve(times, 4, 0)[:5].T
    np.testing.assert_allclose(result.to_frame(), expected, atol=1e-9)
    with pytest.raises(q.UnsupportedError, match="simulation"):
        result.service_level(1)


def test_a_finite_source_is_not_asked_for_a_rate_of_zero():
    queue = q.Queue(q.StateDependent(lambda n: q.Exponential(rate=5 - n)), M, 5, 5)
    assert exact(queue, [1]).mean_number[0] == pytest.approx(2.5 * (1 - math.exp(-2)))


def test_overload_is_legal():
    assert exact(q.Queue(q.Poisson(1.2), M), [10]).mean_number[0] == pytest.approx(4.3742895)


def test_three_rates_in_turn():
    queue = q.Queue(q.Poisson(q.Schedule([0, 10, 20], [8, 12, 6])), M, 10)
    assert exact(queue, [10, 20, 30]).mean_number == pytest.approx(
        [9.3469, 32.5923, 8.6686], abs=5e-5
    )


def counter(rate):
    """A queue with nobody on duty, which counts its arrivals."""
    return q.Queue(q.Poisson(rate), M, q.Schedule([0], [0]))


@pytest.mark.parametrize(
    ("rate", "times", "arrivals"),
    [
        (q.Schedule([0, 10], [0.01, 10]), [20], [100.1]),
        (lambda t: 0.01 if t < 10 else 10, [20], [100.1]),
        (q.Schedule([0, 1], [10, 0], period=2), [1, 2, 3], [10, 10, 20]),
        (q.Schedule([0, 500, 500 + 2**-20], [0, 2**25, 0]), [1000], [32]),
        (lambda t: 1000 * (61.3 <= t < 61.31), [100], [10]),
        (lambda t: 1000 * math.exp(-(((t - 33) / 0.005) ** 2)), [100], [5 * math.pi**0.5]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Give resolution=")
def test_no_arrival_is_missed(rate, times, arrivals):
    result = exact(counter(rate), times)
    assert result.mean_number == pytest.approx(arrivals, rel=1e-7)
    assert result.variance_number == pytest.approx(arrivals, rel=1e-6)


def test_no_servers_until_time_five():
    queue = q.Queue(q.Poisson(q.Schedule([0], [0])), M, q.Schedule([0, 5], [0, 1]))
    result = exact(queue, [1, 5, 7], initial=1)
    assert result.mean_number == pytest.approx([1, 1, math.exp(-2)])
    assert result.service_level(6)[0] == pytest.approx(1 - math.exp(-2))
    assert exact(queue, [1, 2]).service_level(3) == pytest.approx([0, 1])


def test_services_under_way_finish_after_a_shift_ends():
    queue = q.Queue(q.Poisson(q.Schedule([0], [0])), M, q.Schedule([0, 1], [50, 0]))
    assert exact(queue, [3], initial=50).mean_number[0] == pytest.approx(50 * math.exp(-3))


@pytest.mark.parametrize("load", [3, 1000])
def test_unlimited_servers_hold_a_poisson_number(load):
    t = np.array([0.5, 2, 9])
    result = exact(q.Queue(q.Poisson(lambda t: load * (1 + math.sin(t))), M, math.inf), t)
    mean = load * (1 + (np.sin(t) - np.cos(t) - np.exp(-t)) / 2)
    assert result.mean_number == pytest.approx(mean, rel=1e-7)
    assert result.variance_number == pytest.approx(mean, rel=1e-6)
    assert result.p_empty == pytest.approx(np.exp(-mean), abs=1e-8)
    assert result.service_level(0) == pytest.approx(1)


def test_settles_to_erlang_a_and_erlang_c():
    impatient = exact(q.Queue(q.Poisson(102), M, 100, patience=M), [50])
    assert impatient.p_all_busy[0] == pytest.approx(0.5917186)
    patient = exact(q.Queue(q.Poisson(143), M, 144), [1e12])
    assert patient.p_all_busy[0] == pytest.approx(0.901283301371)
    for within in (0, 2, 1e6):
        level = 1 - 0.901283301371 * math.exp(-within)
        assert patient.service_level(within)[0] == pytest.approx(level)


def test_only_the_states_that_hold_mass_are_kept():
    result = exact(q.Queue(q.Poisson(2), M), [100], initial=10**9)
    assert result.mean_number[0] - 10**9 == pytest.approx(100, abs=1e-4)
    assert result.variance_number[0] == pytest.approx(300)
    assert result.details["states"] < 1000
    assert result.details["lost_mass"] < 1e-11


def test_a_long_queue_ahead():
    result = exact(q.Queue(q.Poisson(1), M, 5), [0], initial=20_004)
    assert result.service_level(4000)[0] == pytest.approx(stats.gamma.cdf(20_000, 20_000))


def test_a_run_can_be_resumed_under_other_staffing():
    def queue(later):
        return q.Queue(q.Poisson(6), H2, q.Schedule([0, 2], [4, later]), patience=M)

    _, saved = forward.advance(queue(9), forward.start(queue(9), 1), [2])
    resumed, _ = forward.advance(queue(2), saved, [2, 3])
    whole = exact(queue(2), [2, 3], initial=1)
    np.testing.assert_allclose(resumed.to_frame(), whole.to_frame(), atol=1e-10)
    assert resumed.service_level(1) == pytest.approx(whole.service_level(1))


def test_service_level_survives_pickling_and_a_lack_of_memory(monkeypatch):
    expected = exact(SMALL["phases"], [1, 2]).service_level(0.7)
    monkeypatch.setattr(forward.solve, "_KEPT", 0)
    result = pickle.loads(pickle.dumps(exact(SMALL["phases"], [1, 2])))
    assert result.service_level(0.7) == pytest.approx(expected)


@settings(max_examples=12)
@given(st.integers(-6, 6), st.lists(st.integers(0, 6), min_size=3, max_size=3), st.integers(0, 9))
def test_the_unit_of_time_does_not_matter(power, staff, initial):
    def answer(unit):
        rate = q.Poisson(lambda t: (3 + 2 * math.sin(t / unit)) / unit)
        servers = q.Schedule([0, unit, 2 * unit], staff, period=3 * unit)
        queue = q.Queue(rate, M.scaled(unit), servers, patience=M.scaled(3 * unit))
        result = exact(queue, unit * np.array([0.5, 2.5, 4.2]), initial=initial, resolution=unit)
        levels = [result.service_level(unit * within) for within in (0, 0.2, 1)]
        assert np.all(np.diff(levels, axis=0) > -1e-9)
        assert levels[0] == pytest.approx(1 - result.p_all_busy, abs=1e-9)
        return np.column_stack([result.to_frame(), *levels])

    np.testing.assert_allclose(answer(10.0**power), answer(1.0), atol=1e-6)


@pytest.mark.parametrize(
    "queue",
    [
        q.Queue(q.Poisson(450), q.Erlang(10, mean=1), 500),
        q.Queue(q.Poisson(950), H2.scaled(1 / H2.mean()), 1000),
    ],
)
def test_a_huge_chain_is_refused(queue):
    with pytest.raises(q.TooLargeError, match="simulation"):
        exact(queue, [1000])


def test_an_endless_overload_is_refused():
    with pytest.raises(q.TooLargeError, match="budget"):
        exact(q.Queue(q.Poisson(2), M), [1e9])


def test_other_patience_is_refused():
    with pytest.raises(q.UnsupportedError, match=r"not exponential.*'simulation'"):
        exact(q.Queue(q.Poisson(1), M, patience=H2), [1])
