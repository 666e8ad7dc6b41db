"""Running the event loop: preparing a queue for it, and supplying whatever it runs short of."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from qlib.checks import Array
from qlib.distributions import Schedule, StateDependent
from qlib.errors import ModelError, TooLargeError, UnsupportedError
from qlib.markov.tracks import flatten
from qlib.models import Queue
from qlib.recursions import events_kernel as kernel
from qlib.recursions.events_laws import LEVELS, POOL, TIMED, TRACE, Source, kind_of, typical
from qlib.recursions.events_rates import MAX_ENTRIES, NO_TABLE, Rates, moves
from qlib.recursions.events_room import Room
from qlib.recursions.streams import GAPS, PATIENCE, SERVICES, Batch

T = TypeVar("T")

#: Random times are drawn this many at once.
POOL_SIZE = 2**13
#: The most customers that may be present at once.
MAX_PRESENT = 2**23


class Outgrown(Exception):
    """A run went past the end of a table, which has now grown. It must start again."""


class Law:
    """Arrivals, service or patience, prepared once for all the batches of a run."""

    def __init__(self, law: Any, lowest: int, *table: Any) -> None:
        self.kind, self._lowest = kind_of(law), lowest
        self.rates = Rates(law, *table) if self.kind == TIMED else None
        self.law: Any = None if self.kind == TIMED else law
        size = law.phases + 1 if self.kind == LEVELS else 2
        self.levels = np.zeros((0, size, size))

    def source(self) -> Source:
        """The law as the loop takes it, with an empty pool."""
        values = self.law.values.copy() if self.kind == TRACE else np.zeros(0)
        return Source(self.kind, values, self.rates.table if self.rates else NO_TABLE, self.levels)

    def reach(self, n: int) -> Array:
        """The ``moves`` of a state-dependent law, up to ``n`` present if not further."""
        levels = self.levels
        if not isinstance(self.law, StateDependent) or n < len(levels):
            return levels
        if n * math.prod(levels.shape[1:]) > MAX_ENTRIES or n > 10**6:
            raise TooLargeError(
                f"{self.law!r} is needed for up to {n:,} present, which is too many to list. "
                "Set a capacity, or shorten the run."
            )
        more = []
        for level in range(len(levels), n + n // 8 + 1):
            try:
                more.append(flatten(self.law.at(max(level, self._lowest))))
            except Exception:
                if level <= n:
                    raise
                break  # the function need not be meant for a level that is never reached
        self.levels = levels = np.concatenate([levels, moves(np.array(more))])
        return levels


class Simulator:
    """A queue, prepared for the event loop. ``times`` and ``resolution`` are those of ``Rates``."""

    def __init__(
        self, queue: Queue, times: Array | None = None, resolution: float | None = None
    ) -> None:
        scale = typical(queue.service) or 1.0
        self.arrival = Law(queue.gap, 0, scale, times, resolution)
        self.service = Law(queue.service, 1, scale, times, resolution)
        self.patience = Law(queue.patience, 0)
        self.capacity = int(min(queue.capacity, kernel.MANY))
        self.shifts, self.period = _shifts(queue.servers)

    def complete(self, batch: Batch, read: Callable[["Run"], T], **asked: Any) -> T:
        """Run a batch to its end, and ``read`` the answer from it."""
        while True:
            run = Run(self, batch, **asked)
            try:
                run.advance()
            except Outgrown:
                continue
            return read(run)


class Run:
    """One batch under way. ``asked`` sets fields of the loop's ``STATE``.

    It looks at the queue at ``times``, and logs the first ``logged`` customers.
    """

    def __init__(
        self,
        simulator: Simulator,
        batch: Batch,
        times: Array | None = None,
        logged: int = 0,
        **asked: float,
    ) -> None:
        if batch.antithetic:
            raise UnsupportedError(
                "antithetic=True does not handle patience, a schedule of servers, or laws that "
                "change. Leave it out."
            )
        self.simulator, self.batch, self.ended = simulator, batch, False
        self._state = np.zeros(1, kernel.STATE)
        self.state = self._state[0]
        fields = dict.fromkeys(["offers", "admits", "wanted", "pause"], kernel.MANY)
        limits = {"door": math.inf, "horizon": math.inf, "period": simulator.period}
        model = {"capacity": simulator.capacity, "patience": simulator.patience.kind}
        for name, value in (fields | limits | model | {"replications": batch.size} | asked).items():
            self.state[name] = value
        times = np.zeros(0) if times is None else np.array(times)
        self.records = kernel.Records(
            times,
            np.zeros(times.size, np.int64),
            np.zeros((batch.size, times.size, 3)),
            np.zeros((batch.size, logged, 3)),
        )
        self.arrival, self.service = simulator.arrival.source(), simulator.service.source()
        self.patience = simulator.patience.source().values
        self._random = {source: batch.generator(source) for source in (GAPS, PATIENCE, SERVICES)}
        phases = self.service.levels.shape[1] - 1
        line, finishes, deadlines, members = (np.zeros((64, width)) for width in (2, 2, 2, phases))
        counts, rates = np.zeros(phases, np.int64), np.zeros(phases)
        self.room = Room(line, finishes, deadlines, members, counts, rates, np.zeros(64))

    def advance(self) -> None:
        """Go on until the batch is done, has ``ended`` for want of events, or is at its pause."""
        while True:
            self.batch.check()
            status = kernel.advance(
                self._state,
                self.arrival,
                self.service,
                self.patience,
                self.simulator.shifts,
                self.room,
                self.records,
                self._random[GAPS],
                self._random[SERVICES],
            )
            if status in (kernel.DONE, kernel.ENDED):
                self.ended = status == kernel.ENDED
                return
            self._supply(status)

    def _supply(self, status: int) -> None:
        laws, state = self.simulator, self.state
        if status == kernel.NO_GAPS:
            self.arrival = self.arrival._replace(values=self._draw(laws.arrival, GAPS))
            state["gaps_used"] = 0
        elif status == kernel.NO_DRAWS:
            if laws.service.kind == POOL:
                self.service = self.service._replace(values=self._draw(laws.service, SERVICES))
            if laws.patience.kind == POOL:
                self.patience = self._draw(laws.patience, PATIENCE)
            state["draws_used"] = 0
        elif status == kernel.NO_LEVEL:
            n = int(max(state["busy"] + state["waiting"], state["initial"]))
            self.arrival = self.arrival._replace(levels=laws.arrival.reach(n))
            self.service = self.service._replace(levels=laws.service.reach(n))
        elif status == kernel.NO_ROOM:
            self._enlarge()
        elif status == kernel.SHORT_ARRIVAL:
            self._lengthen("arrival", laws.arrival, self.arrival)
        elif status == kernel.SHORT_SERVICE:
            self._lengthen("service", laws.service, self.service)
        elif status == kernel.SHORT_PATIENCE:
            self._lengthen("patience", laws.patience, laws.patience.source())

    def _draw(self, law: Law, source: int) -> Array:
        return np.array(law.law.sample(POOL_SIZE, self._random[source]), dtype=float)

    def _enlarge(self) -> None:
        room = self.room
        if len(room.line) >= 2 * MAX_PRESENT:
            raise TooLargeError(
                f"By time {self.state['now']:g} the queue holds {MAX_PRESENT:,} customers, the "
                "most that simulation follows. Set a capacity, or shorten the run."
            )
        # A ring laid twice end to end is still right, whichever half a customer now falls in.
        names = ("line", "finishes", "deadlines", "members")
        doubled = {name: np.tile(getattr(room, name), (2, 1)) for name in names}
        self.room = room._replace(spent=np.pad(room.spent, (0, room.spent.size)), **doubled)

    def _lengthen(self, name: str, law: Law, source: Source) -> None:
        if law.rates is None:
            raise ModelError(
                f"The Trace of {name} holds {source.values.size} values, and another is needed at "
                f"time {self.state['now']:g}."
            )
        law.rates.grow(source.table)
        raise Outgrown


def _shifts(servers: float | Schedule) -> tuple[Array, float]:
    """A row of (start, servers) for each shift, and the period, which is ``inf`` without one."""
    if not isinstance(servers, Schedule):
        return np.array([[0.0, min(servers, kernel.MANY)]], dtype=float), math.inf
    changes = np.diff(servers.values, prepend=-1) != 0
    shifts = np.column_stack([servers.starts, np.minimum(servers.values, kernel.MANY)])[changes]
    return shifts, servers.period if servers.period and len(shifts) > 1 else math.inf
