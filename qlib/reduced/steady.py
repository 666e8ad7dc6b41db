"""The steady state by Brandwajn and Begin's reduced state (chapter 8)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType, TimeVarying, Trace, with_phases
from qlib.errors import ModelError, TooLargeError, UnsupportedError
from qlib.markov.ladder import Ladder, LevelFlows, with_geometric_tail
from qlib.markov.qbd import level_weights
from qlib.models import Queue
from qlib.reduced import refined, sweep
from qlib.reduced.balance import VARIANTS, Laws, stack
from qlib.reduced.tail import Tail, asymptotic_tail
from qlib.results import SteadyState

#: The most work that is accepted, in seconds of one ordinary core, and the most memory in bytes.
MAX_SECONDS, MAX_BYTES = 120.0, 2e9
#: A level's distance from the asymptotic shape, times its share of the waiting, to be ignored.
SETTLED = 1e-12
#: Longer finite queues are cut where they become negligibly likely.
ALWAYS_KEPT = 20_000


@dataclass(frozen=True)
class Solution:
    """The solution of the reduced equations, level by level.

    Attributes
    ----------
    conditional : array
        ``conditional[n, j, i]`` is the chance, with n present, of arrival phase j and of phase i
        at the tagged server. Phase 0 is idle.
    arrival_rate, completion_rate : array
        The rates of arrivals and of completions with n present: the paper's w(n) and u(n).
    iterations : int
        The sweeps of the paper's variant, or the eliminations of the refined one.
    tail_level : int or None
        With unlimited capacity, the last level listed. The tail is geometric from there.

    Examples
    --------
    >>> from qlib.reduced import solve_levels
    >>> queue = q.Queue(q.Poisson(1), q.Exponential(mean=1), servers=2, capacity=3)
    >>> solve_levels(queue).completion_rate.round(6)
    array([0., 1., 2., 2.])
    """

    conditional: Array
    arrival_rate: Array
    completion_rate: Array
    iterations: int
    tail_level: int | None
    _flows: LevelFlows


def steady_state(model: Queue, *, variant: str = "refined") -> SteadyState:
    """Follow the number present, the arrival phase and the phase of just one server."""
    variant = checks.choice("variant", variant, VARIANTS)
    ladder = Ladder(fitted(model))
    solved = _solve(ladder, variant)
    levels, phases, _ = solved.conditional.shape
    busy_states = (levels - 1) * ladder.laws(0)[1].phases
    return ladder.result(
        solved._flows,
        "reduced",
        variant=variant,
        iterations=solved.iterations,
        tail_level=solved.tail_level,
        details={"levels": levels, "states": phases * (model.servers + busy_states)},
    )


def solve_levels(queue: Queue, variant: str = "refined") -> Solution:
    """The conditional probabilities and rates behind ``steady_state(queue, method="reduced")``.

    Parameters
    ----------
    queue
        A queue with a fixed number of servers, no patience and nothing that changes with time.
    variant
        ``"paper"`` or ``"refined"``.

    Examples
    --------
    >>> from qlib.reduced import solve_levels
    >>> queue = q.Queue(q.Poisson(3), q.Erlang(2, mean=1), servers=4, capacity=8)
    >>> solve_levels(queue).conditional[1, 0, 0].round(6)  # idle, with one of four busy
    np.float64(0.75)
    """
    if not isinstance(queue, Queue):
        raise ModelError(f"queue must be a Queue, not {checks.shown(queue)}.")
    laws = (queue.arrival, queue.service)
    timed = any(isinstance(law, TimeVarying | Trace) or getattr(law, "varies", 0) for law in laws)
    if timed or queue.patience or not isinstance(queue.servers, int):
        raise UnsupportedError(
            f"The reduced equations do not describe {queue.kendall}. Use steady_state or transient."
        )
    return _solve(Ladder(fitted(queue)), checks.choice("variant", variant, VARIANTS))


def fitted(queue: Queue) -> Queue:
    """``queue`` with phase types in place of other distributions."""
    arrival = with_phases(queue.gap, "arrival", "reduced")
    return replace(queue, arrival=arrival, service=with_phases(queue.service, "service", "reduced"))


def _solve(ladder: Ladder, variant: str) -> Solution:
    servers = ladder.servers
    if ladder.repeats and ladder.capacity == math.inf:
        _check_size(ladder, servers, variant)
        tail = asymptotic_tail(*ladder.laws(0), servers)
        return _swept_open(ladder, tail) if variant == "paper" else _refined_open(ladder, tail)
    attempts = []

    def attempt(top: int) -> LevelFlows:
        attempts.append(_finite(ladder, top, variant))
        return attempts[-1]._flows

    kept = ladder.capacity <= max(ALWAYS_KEPT, 4 * servers)
    ladder.solve_cut(attempt, ladder.capacity if kept else max(ladder.likely_top(), servers + 1))
    return attempts[-1]


def _finite(ladder: Ladder, top: int, variant: str) -> Solution:
    _check_size(ladder, top, variant)
    servers, pairs = ladder.servers, [ladder.laws(n) for n in range(top * ladder.dependent + 1)]
    laws = stack(pairs)
    if variant == "paper":
        p = _first_guess(ladder, top)
        return _solution(laws, servers, *_sweep(ladder, laws, p, unlimited=False))
    rate = np.ones((top + 1, laws.t.shape[1])) / [[service.mean()] for _, service in pairs]
    p, growth, _, rounds = refined.fixed_point(laws, servers, rate)
    return _solution(laws, servers, p, growth, rounds)


def _refined_open(ladder: Ladder, tail: Tail) -> Solution:
    """Add levels until they have the tail's shape, or are too unlikely for it to matter."""
    servers, laws = ladder.servers, stack([ladder.laws(0)])
    rate = np.full((servers + 1, laws.t.shape[1]), 1 / ladder.laws(0)[1].mean())
    unlikely = math.log(SETTLED) / math.log1p(-min(tail.slack, 0.99))
    extra, rounds = math.ceil(min(1.25 * unlikely, 8 * servers + 200)), 0
    while True:
        _check_size(ladder, servers + extra, "refined")
        limit = tail.shape.sum(axis=0) @ laws.s[0]
        rate = np.pad(rate, [(0, servers + extra + 1 - len(rate)), (0, 0)], constant_values=limit)
        p, growth, rate, more = refined.fixed_point(laws, servers, rate, tail.shape)
        rounds += more
        # The last levels are pulled towards the tail's shape, so judge by an earlier one.
        level = servers + 4 * extra // 5
        height = np.append(0.0, np.cumsum(np.log(growth[servers:level])))
        distance = np.abs(p[level] - tail.shape).max()
        if distance * math.exp(height[-1] - height.max()) < 100 * SETTLED:
            return _solution(laws, servers, p, growth, rounds, tail)
        extra *= 2


def _swept_open(ladder: Ladder, tail: Tail) -> Solution:
    servers, laws = ladder.servers, stack([ladder.laws(0)])
    p = _first_guess(ladder, 64 * servers + min(20_000, 10**7 // tail.shape.size))
    p[servers:] = tail.shape
    return _solution(laws, servers, *_sweep(ladder, laws, p, unlimited=True), tail)


def _sweep(ladder: Ladder, laws: Laws, p: Array, unlimited: bool) -> tuple[Array, Array, int]:
    most = MAX_SECONDS / _update_seconds(*ladder.laws(0))
    unit = 1 / ladder.laws(0)[1].mean()
    return sweep.fixed_point(laws, ladder.servers, p, unlimited, unit, most)


def _first_guess(ladder: Ladder, top: int) -> Array:
    """Each phase in proportion to the time spent in it, and the tagged server busy its share."""
    f, g = (np.linalg.solve(-law.generator.T, law.alpha) / law.mean() for law in ladder.laws(0))
    busy = np.minimum(np.arange(top + 1) / ladder.servers, 1.0)[:, None]
    return f[:, None] * np.hstack([1 - busy, busy * g])[:, None, :]


def _solution(
    laws: Laws, servers: int, p: Array, growth: Array, iterations: int, tail: Tail | None = None
) -> Solution:
    w, u = np.einsum("nji,nj->n", p, laws.t), servers * np.einsum("nji,ni->n", p, laws.s)
    probability = level_weights(np.log(growth))
    flows = LevelFlows(probability, probability * w, probability * u)
    if tail is None:
        return Solution(p, w, u, iterations, None, flows)
    flows = with_geometric_tail(flows, tail.decay, tail.slack)
    return Solution(p, w, u, iterations, len(p) - 1, flows)


def _update_seconds(gap: PhaseType, service: PhaseType) -> float:
    """The work of the paper's sweep at one level."""
    return 5e-8 + 1e-9 * gap.phases * service.phases * (gap.phases + service.phases + 8)


def _check_size(ladder: Ladder, top: int, variant: str) -> None:
    gap, service = ladder.laws(0)
    d, others = gap.phases * (service.phases + 1), "method='exact' or 'simulation'"
    seconds = 15 * top * (5e-7 + 5e-9 * d**2 + 1e-10 * d**3)
    if variant == "paper":
        sweeps = ladder.servers * (min(20 * service.scv(), 100) if service.phases > 1 else 0.1)
        levels = 4 * top if ladder.repeats and ladder.capacity == math.inf else top
        seconds = sweeps * levels * _update_seconds(gap, service)
        others = "variant='refined'"
    if seconds > MAX_SECONDS or 8 * top * d * (service.phases + 15) > MAX_BYTES:
        raise TooLargeError(
            f"The reduced chain of {ladder.queue.kendall} needs {top + 1:,} levels of {d} states, "
            f"which would take more than {MAX_SECONDS:g} seconds or {MAX_BYTES / 1e9:g} GB. "
            f"Use {others}."
        )
