"""The reduced equations integrated in time (chapter 8, "The reduced state in time")."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.compiled import compiled
from qlib.distributions import with_phases
from qlib.errors import TooLargeError
from qlib.markov import ode
from qlib.models import Queue
from qlib.reduced.balance import VARIANTS, departures, others, take_arrival
from qlib.results import Transient

#: The most levels times the square of a level's states. Time and memory both follow it.
MAX_SIZE = 2e7
#: The probability in the highest levels at which more levels are added.
SPILL = 1e-9
RTOL, ATOL = 1e-7, 1e-11


def transient(
    queue: Queue,
    times: Array,
    initial: int,
    *,
    variant: str = "refined",
    resolution: float | None = None,
) -> Transient:
    """Follow the number present, the arrival phase and one server's phase from time 0."""
    refined = checks.choice("variant", variant, VARIANTS) == "refined"
    arrival = with_phases(queue.arrival, "arrival", "reduced")
    service = with_phases(queue.service, "service", "reduced")
    timeline = ode.pieces(arrival, service, queue.servers, times, resolution=resolution)
    rows, queueing = [], []
    for p in _evolve(queue, timeline, times, initial, refined):
        p = np.maximum(p.sum(axis=1), 0.0)
        p /= p.sum()
        rows.append(_measures(p.sum(axis=1), queue))
        queueing.append(p[queue.servers : int(min(queue.capacity, len(p)))].astype(np.float32))
    mean, variance, empty, all_busy, full = np.transpose(rows)
    waits = _Waits(service, queue.servers, times, queueing, 1 - all_busy, resolution)
    return Transient(
        method="reduced",
        variant=variant,
        time=times,
        mean_number=mean,
        variance_number=variance,
        p_empty=empty,
        p_all_busy=all_busy,
        p_full=full,
        details={"levels": len(p)},
        _service_level=waits.service_level,
    )


def _evolve(
    queue: Queue, timeline: list[ode.Piece], times: Array, initial: int, refined: bool
) -> Iterator[Array]:
    """The reduced state's probabilities at each time. Levels are added as the queue grows."""
    gap, service = timeline[0].rates(0.0)
    phases = gap.alpha.size, service.alpha.size + 1
    _check_size(queue, min(_fluid_peak(timeline, initial), queue.capacity) + 1, phases)
    busy = min(initial / queue.servers, 1.0)
    p = np.zeros((initial + 1, *phases))
    p[initial] = np.outer(gap.alpha, np.append(1 - busy, busy * service.alpha))
    p = _widened(queue, p)
    for piece, wanted in zip(timeline, ode.share_out(timeline, times), strict=True):
        now, stops = piece.start, np.append(wanted, piece.end)
        while stops.size:
            for now, p, is_stop in _steps(piece, p, now, stops, refined):  # noqa: B007, B020
                if is_stop:
                    stops = stops[1:]
                    if stops.size:
                        yield p
                if len(p) <= queue.capacity and p[-_margin(len(p)) // 4 :].sum() > SPILL:
                    p = _widened(queue, p)
                    break


def _steps(
    piece: ode.Piece, p: Array, start: float, stops: Array, refined: bool, low: int = 0
) -> Iterator[tuple[float, Array, bool]]:
    """Integrate within one piece. ``p`` starts at level ``low``, and what falls below is gone."""
    laws = partial(_laws, piece)
    steady = laws(start) if piece.steady else None

    def derivative(time: float, y: Array) -> Array:
        rates = steady or laws(time)
        return balance(y.reshape(p.shape), low, piece.servers, refined, *rates).ravel()

    band = min(2 * p[0].size, p.size) - 1
    longest = math.inf if piece.steady else (piece.end - piece.start) / 8
    options: dict[str, Any] = {"lband": band, "uband": band, "rtol": RTOL, "atol": ATOL}
    for time, y, is_stop in ode.steps(
        derivative, p.ravel(), start, stops, max_step=longest, **options
    ):
        yield time, y.reshape(p.shape), is_stop


def _laws(piece: ode.Piece, time: float) -> tuple[Array, ...]:
    """The six arrays of ``balance.Laws`` at one instant. With no arrival law, nobody comes."""
    nobody = np.array([1.0, 0.0, 0.0])
    gap = ode.PhaseRates.of(nobody if piece.arrival is None else np.array(piece.arrival(time)))
    service = ode.PhaseRates.of(piece.service(time))
    m = service.alpha.size + 1
    beta, moves, exits = np.zeros(m), np.zeros((m, m)), np.zeros(m)
    beta[1:], moves[1:, 1:], exits[1:] = service
    return (*gap, beta, moves, exits)


@compiled
def balance(
    p: Array,
    low: int,
    servers: int,
    refined: bool,
    alpha: Array,
    T: Array,
    t: Array,
    beta: Array,
    S: Array,
    s: Array,
) -> Array:
    """The flow into each state less the flow out. Arrivals at the last level are lost."""
    levels, a, m = p.shape
    change = np.zeros(p.shape)
    rate, arriving, falling = np.empty(a), np.empty(m), np.empty((a, m))
    for level in range(levels):
        n, here = low + level, p[level]
        _closure(here, n, servers, s, refined, rate)
        departures(here, rate, n, servers, beta, s, falling)
        for i in range(m):
            arriving[i] = 0.0
            for j in range(a):
                arriving[i] += here[j, i] * t[j]
        if level < levels - 1:
            take_arrival(arriving, n, servers, beta)
        for j in range(a):
            for i in range(m):
                within = -here[j, i] * max(others(n, i, servers), 0) * rate[j]
                for x in range(a):
                    within += here[x, i] * T[x, j]
                for x in range(1, m):
                    within += here[j, x] * S[x, i]
                change[level, j, i] += within
                change[min(level + 1, levels - 1), j, i] += arriving[i] * alpha[j]
                if level > 0:
                    change[level - 1, j, i] += falling[j, i]
    return change


@compiled(inline="always")
def _closure(p: Array, n: int, servers: int, s: Array, refined: bool, rate: Array) -> None:
    """Write to ``rate`` how fast each other busy server finishes, for each arrival phase."""
    # A little probability in every phase keeps the rate smooth amid the solver's noise.
    little, all_finishing, mass = 10 * ATOL, 0.0, 0.0
    for j in range(p.shape[0]):
        busy = finishing = 0.0
        for i in range(1, p.shape[1]):
            busy += abs(p[j, i]) + little
            finishing += (abs(p[j, i]) + little) * s[i]
        rate[j] = finishing / busy
        all_finishing, mass = all_finishing + finishing, mass + busy + abs(p[j, 0])
    if not refined:
        rate[:] = min(servers * all_finishing / (mass * min(max(n, 1), servers)), s.max())


def _measures(p: Array, queue: Queue) -> tuple[Any, ...]:
    n = np.arange(p.size)
    mean = p @ n
    return mean, p @ (n - mean) ** 2, p[0], p[queue.servers :].sum(), p[n == queue.capacity].sum()


def _margin(levels: int) -> int:
    return max(levels // 2, 40)


def _widened(queue: Queue, p: Array) -> Array:
    levels = int(min(len(p) + _margin(len(p)), queue.capacity + 1))
    _check_size(queue, levels, p.shape[1:])
    return np.pad(p, [(0, levels - len(p)), (0, 0), (0, 0)])


def _fluid_peak(timeline: list[ode.Piece], initial: int) -> float:
    """The most customers present if they flowed like a fluid, at the mean rates."""
    level = peak = float(initial)
    for piece in timeline:
        samples = 1 if piece.steady else 16
        step = (piece.end - piece.start) / samples
        for time in piece.start + step * (np.arange(samples) + 0.5):
            arriving, serving = map(_mean_rate, piece.rates(time))
            surplus = (arriving - piece.servers * serving) * step
            level = max(level + surplus, min(arriving / serving, arriving * step, piece.servers))
            peak = max(peak, level)
    return peak


def _mean_rate(law: ode.PhaseRates) -> float:
    if law.alpha.size == 1:
        return float(law.exit_rates[0])
    return float(1 / np.linalg.solve(-law.generator.T, law.alpha).sum())


def _check_size(queue: Queue, levels: float, phases: tuple[int, ...]) -> None:
    states = math.prod(phases)
    if levels * max(states**2, 200) > MAX_SIZE:
        raise TooLargeError(
            f"The reduced equations of {queue.kendall} need {levels:,.0f} levels of {states} "
            "states, which is too many to integrate. Use method='simulation'."
        )


@dataclass(frozen=True)
class _Waits:
    """What is needed to follow a customer who arrives at each time."""

    service: Any
    servers: int
    times: Array
    #: For each time, the levels at which an arrival must queue, by the tagged server's phase.
    queueing: list[Any]
    at_once: Array
    resolution: float | None

    def service_level(self, within: float) -> Array:
        """Later arrivals do not matter, so drain the queue ahead with the same equations."""
        started = np.zeros(self.times.size)
        for k, (start, ahead) in enumerate(zip(self.times, self.queueing, strict=True)):
            likely = np.flatnonzero(ahead.sum(axis=1) > 1e-12)
            if within == 0 or likely.size == 0:
                continue
            p = ahead[: likely[-1] + 1, None, :].astype(float)
            started[k], end = p.sum(), np.array([start + within])
            for piece in ode.pieces(None, self.service, self.servers, end, start, self.resolution):
                steps = _steps(piece, p, piece.start, np.array([piece.end]), True, self.servers)
                p = next(state for _, state, is_stop in steps if is_stop)
            started[k] -= p.sum()
        return self.at_once + started
