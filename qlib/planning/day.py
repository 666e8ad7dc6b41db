"""A day cut into intervals, and the service level of any plan for it, one interval at a time."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import Poisson, Schedule, TimeVarying
from qlib.errors import ModelError, UnstableError, UnsupportedError
from qlib.features import FEATURES, features
from qlib.markov.starts import repeated
from qlib.markov.tracks import is_function, mean_rate, spacing, track
from qlib.models import Initial, Queue
from qlib.planning.search import Counts
from qlib.questions import checked_initial_and_period, checked_start
from qlib.simulation.starts import own_period

#: The most intervals in a plan.
MAX_INTERVALS = 2000


class Day:
    """A queue whose servers are still to be chosen, with the intervals to choose them for."""

    def __init__(
        self,
        queue: Queue,
        horizon: float,
        interval: float,
        within: float,
        initial: int | str,
        period: float | None,
        own_servers: bool,
    ) -> None:
        queue = _checked(queue, own_servers)
        self.initial = checked_initial_and_period(queue, initial, period)
        #: Those present at time 0, unless the start is a settled one.
        self.present = self.initial if isinstance(self.initial, int) else 0
        self.horizon = checks.positive("horizon", horizon)
        #: After how long a periodic plan starts again.
        self.cycle: float | None = None
        if self.initial == "periodic":
            queue, self.cycle = _in_cycles(queue, self.horizon, period)
        self.queue = queue
        self.interval = checks.positive("interval", interval)
        self.within = checks.positive("within", within, zero=True)
        count = self.horizon / self.interval - 1e-9
        remedy = "Lengthen the interval, or plan one day at a time."
        checks.size("horizon / interval", count, MAX_INTERVALS, "intervals", remedy)
        self.count = max(math.ceil(count), 1)
        self.edges = np.append(self.interval * np.arange(self.count), self.horizon)
        #: How many later intervals the wait of an arrival can reach into.
        self.reach = min(math.ceil(self.within / self.interval), self.count)
        arrival = queue.arrival
        if not isinstance(arrival, Poisson | TimeVarying):
            checks.positive("The mean gap", arrival.mean())
        #: Whether the arrival rate is a function of time that may change at any moment.
        self._smooth = is_function(arrival)
        self._jumps = np.zeros(0)
        if isinstance(rate := getattr(arrival, "rate", None), Schedule):
            self._jumps = rate.steps(self.horizon)[0]
        elif self._smooth:
            parts = track(arrival, 0.0, self.edges[-1:], spacing(arrival, self.horizon))
            self._jumps = np.array([part.start for part in parts])
        if self.cycle:  # a wait may reach a shift of the next cycle
            rota: Any = self.staffed((1,) * self.count).servers
            shifts = rota.steps(self.horizon + self.within)[0]
            self._jumps = np.append(self._jumps, shifts[shifts >= self.horizon] - self.within)
        self.nodes = [self._nodes(k) for k in range(self.count)]
        self.arrivals = np.array([weights.sum() for _, weights in self.nodes])

    def staffed(self, plan: Counts) -> Queue:
        """The queue under ``plan``. A rota that it was given goes on after the horizon."""
        if self.cycle and isinstance(self.queue.servers, Schedule):
            return self.queue
        return replace(self.queue, servers=Schedule(self.edges[: len(plan)], plan, self.cycle))

    def origin(self, plan: Counts) -> Counts:
        """The part of ``plan`` on which the state at time 0 depends."""
        return plan if self.cycle else plan[: self.initial == "steady"]

    def start(self, origin: Counts) -> Initial:
        """The start under a plan of this ``origin``. It may raise ``UnstableError``."""
        if not origin:
            return self.present
        return checked_start(self.staffed(origin), self.initial, self.cycle)[1]

    def _nodes(self, k: int) -> tuple[Array, Array]:
        """Gauss's points in interval ``k``, and the expected arrivals that each stands for.

        The service level moves fastest just after the servers change, and it jumps where a wait
        first reaches the next change. So pieces end there, as they do where the rate jumps.
        """
        start, end = self.edges[k : k + 2]
        jump = start + -self.within % self.interval
        early = start + (end - start) * np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2])
        steps = self._jumps[(self._jumps > start) & (self._jumps < end)]
        even = np.linspace(start, end, 13 if self._smooth else 2)
        ends = np.unique([*steps, *even, *early, min(jump, end)])
        ends = ends[np.diff(ends, prepend=-np.inf) > 1e-8 * (end - start)]
        points, weights = np.polynomial.legendre.leggauss(3 if ends.size < 60 else 1)
        half = np.diff(ends)[:, None] / 2
        times = (ends[:-1, None] + half * (1 + points)).ravel()
        return times, (half * weights).ravel() * mean_rate(self.queue.arrival, times)


def _checked(queue: Queue, own_servers: bool) -> Queue:
    """``queue`` with its own servers as a ``Schedule``, or with one that stands for any plan."""
    if not isinstance(queue, Queue):
        raise ModelError(f"queue must be a Queue, not {checks.shown(queue)}.")
    if beyond := [FEATURES[each] for each in features(queue) if each in ("state", "batch")]:
        raise UnsupportedError(
            f"Staffing does not handle {beyond[0]}. To check a schedule of your own, use transient."
        )
    servers = queue.servers if own_servers else 1
    if own_servers and not isinstance(servers, Schedule):
        servers = Schedule([0], [checks.whole("servers", servers)])
    return replace(queue, servers=servers)


def _in_cycles(queue: Queue, horizon: float, period: float | None) -> tuple[Queue, float]:
    """``queue`` as it repeats, and the length of a cycle that its plan shares."""
    if period is None:
        with suppress(ModelError):
            period = own_period(queue)
    period = horizon if period is None else checks.positive("period", period)
    cycle = period if isinstance(queue.servers, Schedule) else max(period, horizon)
    if not math.isclose(cycle / period, round(cycle / period)):
        raise ModelError(
            f"A periodic plan must fit its cycle, so horizon must be at most the period, "
            f"{period:g}, or a multiple of it, not {horizon:g}."
        )
    return repeated(queue, period), cycle


class Levels(ABC):
    """Service levels of plans. It remembers the state of the queue at the start of each interval,
    so a change to one interval does not cost the intervals before it."""

    method: str
    seed: int | None = None

    def __init__(self, day: Day) -> None:
        self.day = day
        self._levels: dict[tuple[Counts, Counts], dict[int, tuple[float, float]]] = {}
        self._states: list[dict[tuple[Counts, Counts], Any]] = [{} for _ in day.edges]

    @abstractmethod
    def first(self, origin: Counts) -> Any:
        """The state at time 0, under a plan of this ``origin``."""

    @abstractmethod
    def run(self, state: Any, plan: Counts, k: int) -> tuple[float, float, Any]:
        """Interval ``k``'s service level and its half-width, and the state at its end."""

    def level(self, plan: Counts, k: int, after: Counts = ()) -> tuple[float, float]:
        """The service level of interval ``k`` under ``plan``, and its 95% half-width.

        A settled start is that of the plan itself, or of the one that it comes ``after``.
        """
        origin = self.day.origin(after or plan)

        def known(k: int) -> dict[int, tuple[float, float]]:
            return self._levels.setdefault((origin, plan[: k + 1 + self.day.reach]), {})

        if k not in known(k):
            first = next((j for j in range(k, 0, -1) if (origin, plan[:j]) in self._states[j]), 0)
            state = self._states[first][origin, plan[:first]] if first else self._first(origin)
            for j in range(first, k + 1):
                level, width, state = self.run(state, plan, j)
                known(j)[j] = level, width
                self._keep(j + 1, (origin, plan[: j + 1]), state)
        return known(k)[k]

    def settles(self, plan: Counts) -> bool:
        """Whether the start that was asked for exists under ``plan``."""
        try:
            self._first(self.day.origin(plan))
        except UnstableError:
            return False
        return True

    def _first(self, origin: Counts) -> Any:
        if (origin, ()) not in self._states[0]:
            self._keep(0, (origin, ()), self.first(origin))
        return self._states[0][origin, ()]

    def _keep(self, k: int, key: tuple[Counts, Counts], state: Any) -> None:
        kept = self._states[k]
        kept[key] = state
        if len(kept) > 6:
            del kept[next(iter(kept))]
