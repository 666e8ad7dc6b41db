"""A batch of replications in the loop, and supplying whatever it runs short of."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import UnstableError
from qlib.events import loop
from qlib.events import state as kinds
from qlib.events.design import BY_NUMBER, NO_LAW, Design, layout_of
from qlib.events.phases import MovesByNumber
from qlib.events.state import HELD, Goal, Notes, State, Supply
from qlib.sampling.rates import Rates
from qlib.sampling.shifts import UNLIMITED
from qlib.sampling.streams import CHOICES, Batch
from qlib.sampling.thinning import tabulated
from qlib.sampling.tournament import entrants, tournament

#: The most customers that may be present at once, and the most bytes for a batch's times or notes.
MAX_PRESENT, MAX_BYTES = 2**23, 4e9
#: A lone replication draws this many times of a stream at once, and then forgets them.
WINDOW = 20_000

#: The goal of going on for as long as anything happens.
OPEN_ENDED = Goal(
    watched=UNLIMITED,
    horizon=math.inf,
    offers=UNLIMITED,
    admits=UNLIMITED,
    door=math.inf,
    crowd=np.zeros(0, "i8"),
    crowd_waits=False,
    by_admission=False,
    looks=np.zeros(0),
    tagged=False,
)
_NO_TABLE = tabulated(np.array([0.0, 1.0]), np.zeros((1, 3, 2, 2)), final=True)


class Outgrown(Exception):
    """A service went past the end of its table, which has now grown. The batch must start again."""


class Prepared:
    """A design with its layout and its changing laws, which all its batches share."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.layout, self.demands = layout_of(design)
        self.gap = design.sources[0].gap if design.sources else None
        service = design.nodes[0].services[0]
        self.rates = service if isinstance(service, Rates) else None
        self.moves = MovesByNumber(self.gap, design.nodes[0].capacity), MovesByNumber(service)
        #: Whether a deadlock can come, and never end.
        self.can_jam = design.closed and (self.layout.patience == NO_LAW).all()


class Run:
    """One batch under way, which expects to draw about ``draws`` times of each stream, or of all.

    It notes the flow times of the first ``flows`` admitted, and if asked every visit or event, the
    ``counts`` at each look, or how long each number was present (``timed``).
    """

    def __init__(
        self,
        model: Prepared,
        batch: Batch,
        goal: Goal,
        draws: Any,
        flows: int = 0,
        visits: bool = False,
        events: bool = False,
        counts: bool = False,
        timed: bool = False,
    ) -> None:
        self.model = model
        self.batch = batch
        self.goal = goal
        self._rng = batch.generator(CHOICES, batch.side)
        # State-dependent arrivals may be any number, and couple no designs. So their replications
        # use one stream of each kind in turn, which takes no more memory however long they are.
        layout = model.layout
        if BY_NUMBER in layout.sources["stream"] and not (layout.traced.any() or batch.antithetic):
            drawing = replace(batch, size=1)
        else:
            drawing = batch
        self.streams = [drawing.stream(law, kind, place) for law, kind, place, _ in model.demands]
        draws = min(np.max(draws, initial=0), WINDOW) if drawing.size == 1 else draws
        widths = np.ceil(draws) + np.full(len(self.streams), 2)
        self._check_bytes(8.0 * widths.sum() * drawing.size)
        parts = [each.draw(int(width)).T for each, width in zip(self.streams, widths, strict=True)]
        self.supply = Supply(
            *_side_by_side(parts, drawing.size),
            np.zeros(len(self.streams), "i8"),
            model.rates.table if model.rates else _NO_TABLE,
            *(each.up_to(0) for each in model.moves),
        )
        looked = (batch.size, goal.looks.size, layout.service.size)
        self.notes = Notes(
            np.empty((batch.size, flows)),
            np.zeros(looked),
            np.full(looked, math.inf),
            np.zeros((*looked, 5 * counts)),
            blank(kinds.VISIT, 1024 * visits),
            blank(kinds.EVENT, 1024 * events),
        )
        self.state = self._first_state(timed)
        #: The loop's own record of the run.
        self.totals = self.state.run[0]
        self.totals.spent = -1

    def advance(
        self, replications: int | None = None, pause: int = UNLIMITED, visits: int = UNLIMITED
    ) -> bool:
        """Go on until so many ``replications`` are done. Returns ``False`` if all is at rest first.

        It stops sooner once ``pause`` are ``paced``, or so many ``visits`` are noted.
        """
        self.totals.wanted = replications or self.batch.size
        self.totals.pause = pause
        self.totals.enough = visits
        while True:
            self.batch.check()
            arrays = self.state, self.supply, self.notes
            status = loop.advance(self.model.layout, self.goal, *arrays, self._rng)
            if self.model.can_jam and not self.goal.looks.size:
                self._check_deadlock()
            if status != loop.IN_NEED:
                return status == loop.REACHED
            self._replenish()

    def _replenish(self) -> None:
        totals, supply, notes = self.totals, self.supply, self.notes
        if totals.outgrown and self.model.rates:
            self.model.rates.grow(supply.table)
            raise Outgrown
        if (supply.used == np.diff(supply.first)).any():
            self._draw_more()
        present = self.state.stations[0].present
        arrival, service = (each.up_to(present) for each in self.model.moves)
        self.supply = self.supply._replace(arrival_moves=arrival, service_moves=service)
        if totals.spare < self.state.tallies.size:
            self._more_rows()
        if not totals.idle:
            self._more_timers()
        for name, log in (("visits", notes.visits), ("events", notes.events)):
            if 0 < len(log) == totals[name]:
                self._check_bytes(log.nbytes)
                longer = np.concatenate([log, blank(log.dtype, len(log))])
                self.notes = self.notes._replace(**{name: longer})
        totals.short = 0

    def _draw_more(self) -> None:
        """Later replications need their own columns, but a lone one can forget what it has used."""
        supply = self.supply
        parts = [supply.times[:, a:b] for a, b in pairwise(supply.first.tolist())]
        if len(supply.times) == 1 and parts[0].size >= WINDOW:
            for stream, (part,), used in zip(
                self.streams, parts, supply.used.tolist(), strict=True
            ):
                part[: part.size - used] = part[used:]
                stream.fill(part[part.size - used :, None])
            supply.used[:] = 0
            return
        self._check_bytes(2.0 * supply.times.nbytes)
        for s, (part, used) in enumerate(zip(parts, supply.used, strict=True)):
            if len(supply.times) == 1 or 1.2 * used >= part.shape[1]:
                parts[s] = np.hstack([part, self.streams[s].draw(part.shape[1] // 2 + 1).T])
        times, first = _side_by_side(parts, len(supply.times))
        self.supply = supply._replace(times=times, first=first)

    def _first_state(self, timed: bool) -> State:
        layout = self.model.layout
        stations, classes = layout.service.shape
        places = max(classes, self.supply.service_moves.shape[1] - 1)
        lists = np.arange(stations * 3 * places, dtype="u4").reshape(stations, 3, places)
        fixed = 2 + len(layout.sources) + stations * (layout.shifts.shape[1] > 2 * stations)
        timers = 1 << fixed.bit_length()
        rows = 2 * (stations * classes + self.goal.crowd.size + 4)
        return State(
            run=np.zeros(1, kinds.RUN),
            stations=np.zeros(stations, kinds.STATION),
            tallies=np.zeros((stations, classes), kinds.TALLY),
            sources=np.zeros(len(layout.sources), kinds.ARRIVALS),
            customers=np.zeros(lists.size + rows, kinds.CUSTOMER),
            lists=lists,
            spare=np.zeros(rows, "u4"),
            unsettled=np.zeros(stations, "u4"),
            timers=np.zeros(timers, kinds.TIMER),
            idle=np.zeros(timers - fixed, "u4"),
            calendar=tournament(np.zeros((1, 0)), timers),
            ranks=np.zeros(timers, "i8"),
            time_with=np.zeros((stations * classes * timed, rows + 1)),
        )

    def _more_rows(self) -> None:
        """Double the room for customers."""
        state, more = self.state, len(self.state.spare)
        what = f"By time {self.totals.now:g} the simulation"
        advice = "Set a capacity, or shorten the run."
        checks.size(what, more, MAX_PRESENT, "customers present at once", advice)
        self._check_bytes(2.0 * state.time_with.nbytes)
        self.state = state._replace(
            customers=np.concatenate([state.customers, np.zeros(more, kinds.CUSTOMER)]),
            spare=_stacked(state.spare, len(state.customers), more),
            time_with=np.pad(state.time_with, ((0, 0), (0, more))),
        )
        self.totals.spare += more

    def _more_timers(self) -> None:
        state, more = self.state, len(self.state.timers)
        ranks = np.pad(state.ranks, (0, more))
        self.state = state._replace(
            timers=np.concatenate([state.timers, blank(kinds.TIMER, more)]),
            idle=_stacked(state.idle, more, more),
            calendar=tournament(entrants(state.calendar), 2 * more, ranks),
            ranks=ranks,
        )
        self.totals.idle += more

    def _check_bytes(self, needed: float) -> None:
        advice = "Ask for fewer customers, or for steady_state, which keeps no record of them."
        checks.size("This simulation", needed / 1e9, MAX_BYTES / 1e9, "GB", advice)

    def _check_deadlock(self) -> None:
        """Refuse a state in which some stations can never release a customer again."""
        state, nodes = self.state, self.model.layout.nodes
        full = state.stations["present"] == nodes["capacity"]
        jammed = state.stations["blocked"] == np.minimum(nodes["most"], nodes["capacity"])
        stuck = set(np.flatnonzero(full & jammed).tolist())
        feeders = {to: self._held_by(to) for to in range(len(nodes))} if stuck else {}
        while hopeful := {i for to in feeders if to not in stuck for i in feeders[to]} & stuck:
            stuck -= hopeful
        if stuck:
            raise UnstableError(
                f"The model reaches a deadlock: stations {sorted(stuck)} are full, and each holds "
                "only customers bound for another of them. Raise a capacity, or lower the "
                "population."
            )

    def _held_by(self, to: int) -> set[int]:
        """The stations at which someone waits for room at station ``to``."""
        rows, found = self.state.customers, set()
        row = rows[self.state.lists[to, HELD, 0]]
        for _ in range(row.count):
            row = rows[row.next]
            found.add(int(row.station))
        return found


def _side_by_side(parts: list[Array], replications: int) -> tuple[Array, Any]:
    first = np.cumsum([0, *(part.shape[1] for part in parts)], dtype="i8")
    times = np.empty((replications, first[-1]))
    for part, column in zip(parts, first, strict=False):
        times[:, column : column + part.shape[1]] = part
    return times, first


def _stacked(stack: Any, first: int, count: int) -> Any:
    """``stack``, with so many new numbers from ``first`` on at its bottom."""
    return np.concatenate([np.arange(first, first + count, dtype="u4")[::-1], stack])


def blank(kind: np.dtype, rows: Any) -> Any:
    """Records whose times are ``inf`` until they are written."""
    unwritten = tuple(math.inf if kind[name].kind == "f" else 0 for name in kind.names or ())
    return np.full(rows, np.array(unwritten, kind))
