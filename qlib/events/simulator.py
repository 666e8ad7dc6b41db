"""Setting the loop its goals, and reading the answers off its notes."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError, UnstableError
from qlib.events.design import BY_NUMBER
from qlib.events.routing import OUTSIDE, reachable, shares
from qlib.events.run import MAX_PRESENT, OPEN_ENDED, WINDOW, Outgrown, Prepared, Run, blank
from qlib.models import group_size
from qlib.sampling.laws import check_trace, expected_arrivals
from qlib.sampling.records import Arrivals, Looks, Stretch, Visits, stretch_of
from qlib.sampling.shifts import UNLIMITED, never_served
from qlib.sampling.streams import GAPS, Batch
from qlib.sampling.tournament import TIE

T = TypeVar("T")

#: About how many events are noted before they are handed over.
EVENTS = 200_000


class EventLoop(Prepared):
    """A ``Simulator`` of any ``Design``."""

    def visits(self, end: float, initial: Any) -> Array:
        """Retries are left out. Nobody is passed on faster than the servers can work."""
        design, outside = self.design, self._crowd(initial).astype(float)
        classes = self.layout.service.shape[1]
        for source in design.sources:
            groups = (
                1e300 if design.supplied else expected_arrivals(source.gap, end, int(outside[0]))
            )
            outside[source.station * classes + source.klass] += groups * group_size(source)
        if design.routes.to.tolist() == [OUTSIDE] and not design.closed:
            return outside
        onward = shares(design.routes).T
        servers = np.minimum(self.layout.nodes["most"], self.layout.nodes["capacity"])
        means = [max(node.services[0].mean(), 1e-200) for node in design.nodes]
        most = np.minimum(servers, outside.sum()) * (end / np.array(means) + 1)
        served = most if design.closed else np.linalg.solve(np.eye(len(most)) - onward, outside)
        for _ in design.nodes:
            served = np.minimum(np.minimum(served, most), outside + onward @ served)
        return np.where(outside < 1e300, outside + onward @ served, served)

    def flows(
        self, customers: int, initial: int, batch: Batch, waits: bool = False
    ) -> Iterator[Array]:
        total = initial + customers
        # Later arrivals matter if they can overtake, or if service follows the number present.
        overtaking = (self.layout.nodes["most"][:-1] > 1).any()
        later = overtaking or self.layout.service[0, 0] == BY_NUMBER
        goal = self._goal(
            initial,
            watched=total,
            admits=UNLIMITED if later else total,
            crowd_waits=True,
            waits=waits,
            by_admission=True,
        )

        def attempt() -> Array:
            run = Run(self, batch, goal, 1.25 * total + 20 if later else total, flows=total)
            if not run.advance():
                raise self._unfinished(run, run.totals.admitted - initial, customers)
            if len(self.layout.nodes) == 1:  # in a line, a trace may end once it is of no account
                self._check_traces(run)
            return np.ascontiguousarray(run.notes.flows.T[initial:])

        yield _until_tabulated(attempt)

    def looks(
        self, times: Array, initial: Any, within: float, batch: Batch, counted: bool = False
    ) -> Looks:
        """A newcomer changes state-dependent services, so then it needs a run of its own."""
        tagged = bool(within > 0 and self.layout.service[0, 0] == BY_NUMBER)

        def attempt(times: Array) -> list[Array]:
            notes = self._look(times, initial, within, batch, counted, tagged=tagged).notes
            notes.counts[..., :1] -= self._crowd(initial)[:, None]
            rows = batch.size, notes.number[0].size
            found = notes.number, notes.start, notes.counts
            return [each.reshape(*rows, *each.shape[3:]).T for each in found]

        parts = [
            _until_tabulated(attempt, each) for each in (times[:, None] if tagged else [times])
        ]
        return Looks(*(np.concatenate(each, axis=-2) for each in zip(*parts, strict=True)))

    def arrivals(self, end: float, initial: Any, within: float, batch: Batch) -> Iterator[Arrivals]:
        """When a newcomer at the ``end`` has started, so have all who came before."""
        look = partial(self._look, np.array([end]), initial, within, batch, False, shadows=True)
        run = _until_tabulated(look)
        log = run.notes.visits[: run.totals.visits]
        log = log[(log["arrival"] <= end * TIE) & (log["initial"] == 0)]
        fates = log["offer"] - log["arrival"], log["lost"] == 0, log["abandoned"] > 0
        place = log["station"] * self.layout.service.shape[1] + log["klass"]
        yield Arrivals(log["replication"], log["arrival"], *fates, place)

    def _look(
        self, times: Array, initial: Any, within: float, batch: Batch, counted: bool, **aims: bool
    ) -> Run:
        """A finished run with these looks. Later arrivals come only if a newcomer can feel them."""
        end, service = float(times[-1]), self.layout.service
        felt = service[0, 0] == BY_NUMBER or service.shape[1] > 1 or self.design.supplied
        goal = self._goal(
            initial,
            watched=times.size * service.size,
            horizon=end + within,
            door=end + within * bool(felt),
            looks=np.array(times),
            by_admission=self.design.supplied,
            **aims,
        )
        run = Run(self, batch, goal, self._draws(end, initial), visits=goal.shadows, counts=counted)
        run.advance()
        self._check_traces(run)
        return run

    def _draws(self, end: float, initial: Any) -> Array:
        """For each stream, enough times for nearly every replication up to ``end``."""
        visits, sources = self.visits(end, initial), self.layout.sources
        places = sources["station"] * self.layout.service.shape[1] + sources["klass"]
        needs = [visits[places[j] if kind == GAPS else j] for _, kind, j, _ in self.demands]
        return needs + 5 * np.sqrt(needs)

    def stretches(self, lengths: Sequence[int], law: bool, batch: Batch) -> Iterator[Stretch]:
        by_place = self.design.blocking is None
        goal = self._goal(0, by_admission=not by_place)
        run = Run(self, batch, goal, min(sum(lengths), WINDOW), timed=True)
        stations, tallies, nodes = run.state.stations, run.state.tallies.ravel(), self.layout.nodes
        names = ["admitted", "lost", "waited", "abandoned"]
        began = 0.0
        for length in lengths:
            if not run.advance(pause=length):
                raise self._unfinished(run, run.totals.paced, length)
            now, time_with = run.totals.now, run.state.time_with.copy()
            elapsed = now - stations["updated"]
            time_with[np.arange(len(tallies)), tallies["present"]] += elapsed
            held_up = stations["blocked"] + stations["stalled"]
            blocked = stations["time_blocked"] + elapsed * held_up
            counts = [tallies[name].copy() for name in names]
            if not by_place:
                counts = [*(int(each[0]) for each in counts[:3]), int(counts[3].sum())]
            stretch = stretch_of(
                now - began, counts, time_with, blocked, nodes["most"], nodes["capacity"]
            )
            if len(tallies) > len(stations):  # classes share the servers
                busy = tallies["time_busy"] + elapsed * tallies["busy"]
                waiting = np.where(stretch.present > busy * (1 + 1e-9), stretch.present - busy, 0)
                stretch = stretch._replace(waiting=waiting)
            yield stretch
            stations["updated"] = began = now
            run.state.time_with[:] = stations["time_blocked"] = run.totals.paced = 0
            for name in [*names, "time_busy"]:
                tallies[name] = 0

    def path(self, customers: int, batch: Batch) -> Visits:
        follow = self._closed_path if self.design.closed else self._open_path
        return self._visits(_until_tabulated(follow, customers, batch))

    def path_until(self, horizon: float, batch: Batch) -> tuple[Visits, int]:
        """One replication of an open model's arrivals up to ``horizon``, and how many they are."""

        def attempt() -> tuple[Visits, int]:
            run = Run(
                self, batch, self._goal(0, door=horizon), self._draws(horizon, 0), visits=True
            )
            return self._visits(self._open_table(run, 0)), run.totals.offered

        return _until_tabulated(attempt)

    def events(self, customers: int, batch: Batch) -> Iterator[Any]:
        """Every event until so many are admitted and gone, for some replications at a time."""
        goal = self._goal(0, watched=customers, admits=customers, by_admission=True)
        run = Run(self, batch, goal, customers, flows=customers, events=True)
        step = 1 + EVENTS // (customers * (1 + len(self.layout.nodes)))
        for done in range(step, batch.size + step, step):
            if not run.advance(min(done, batch.size)):
                raise self._unfinished(run, run.totals.admitted, customers)
            yield run.notes.events[: run.totals.events]
            run.totals.events = 0

    def _crowd(self, initial: Any) -> Any:
        """The number at each place: as listed, or the population with so many more at the first."""
        if isinstance(initial, tuple):
            return np.array([0 if count == math.inf else count for count in initial])
        counts = np.zeros(self.layout.service.shape, "i8")
        counts[:, 0] = [node.population for node in self.design.nodes]
        counts[0, 0] += initial
        return counts.ravel()

    def _goal(self, initial: Any, **changes: Any) -> Any:
        """The goal with these ``changes``, and the ``initial`` customers."""
        counts = self._crowd(initial)
        advice = "Start with fewer."
        checks.size(
            "This simulation", sum(counts), MAX_PRESENT, "customers present at once", advice
        )
        crowd = np.repeat(np.arange(len(counts), dtype="i8"), counts)
        return OPEN_ENDED._replace(crowd=crowd, **changes)

    def _open_path(self, customers: int, batch: Batch) -> Any:
        run = Run(self, batch, self._goal(0, offers=customers), customers, visits=True)
        return self._open_table(run, customers)

    def _open_table(self, run: Run, customers: int) -> Any:
        run.advance()
        self._check_traces(run)
        if run.totals.inside or run.totals.offered < customers:
            raise self._unfinished(run, run.totals.admitted, customers)
        log = run.notes.visits[: run.totals.visits]
        stations, rows = log["station"], log["customer"]
        if self.design.routes.chance.size:  # a customer may return, so each visit has a row
            order = np.argsort(stations, stable=True)
            rows = np.empty_like(order)
            rows[order] = np.arange(order.size) - np.searchsorted(stations[order], stations[order])
        table = blank(log.dtype, (rows.max(initial=-1) + 1, len(self.layout.nodes)))
        table[rows, stations] = log
        return table

    def _closed_path(self, customers: int, batch: Batch) -> Any:
        """Go on until each station has seen enough visits, or can see no more."""
        run = Run(self, batch, self._goal(0, by_admission=True), customers, visits=True)
        stations, visits = range(len(self.layout.nodes)), customers * len(self.layout.nodes)
        while True:
            going = run.advance(visits=visits)
            log = run.notes.visits[: run.totals.visits]
            table = blank(log.dtype, (customers, len(stations)))
            for i in stations:
                first = log[log["station"] == i][:customers]
                table[: len(first), i] = first
            supplied = self.layout.sources["station"]
            table["arrival"][:, supplied] = 0
            present = np.flatnonzero(run.state.stations["present"])
            alive = reachable(self.layout.routes, [*present, *supplied])
            if np.isfinite(table["departure"][:, sorted(alive)]).all():
                return table
            if not going or np.isinf(table["service"][np.isfinite(table["start"])]).any():
                raise self._unfinished(run, 0, customers)
            visits *= 2

    def _check_traces(self, run: Run) -> None:
        """Refuse a run that needed more of a ``Trace`` than it holds."""
        if run.totals.spent >= 0:
            law, _, _, name = self.demands[run.totals.spent]
            check_trace(name, law, law.values.size + 1)

    def _unfinished(self, run: Run, admitted: int, needed: int) -> Exception:
        """Why a run has come to rest, although customers are still to come or to leave."""
        self._check_traces(run)
        stations = run.state.stations
        if (stations["busy"] > stations["blocked"]).any():
            fault = self.rates and self.rates.fault
            return fault or ModelError("A service never ends: its rate falls to 0 for good.")
        if run.totals.inside:
            shut = (stations["in_line"] > 0) & (stations["on_duty"] == 0)
            if not shut.any():
                return UnstableError("The model reaches a deadlock. Raise a capacity.")
            i = int(shut.argmax())
            where = f" at {self.design.names[i]}" * (len(stations) > 1)
            return never_served(self.design.nodes[i].shifts, where)
        return run.streams[0].ended(max(admitted, 0), needed)

    def _visits(self, table: Any) -> Visits:
        # A service whose rates change has no length until it is over.
        drawn = table["service"] >= 0
        service = np.subtract(table["departure"], table["start"], table["service"], where=~drawn)
        times = map(np.array, [table["arrival"], table["start"], service, table["departure"]])
        gave_up, made = table["abandoned"] > 0, np.isfinite(table["arrival"])
        who = np.where(made, table["customer"], -1)
        abandoned = gave_up.any(axis=1)
        if self.design.routes.chance.size:
            abandoned = np.bincount(who[made], gave_up[made]) > 0
        return Visits._make([*times, abandoned, who, table["klass"][:, 0].copy(), gave_up])


def _until_tabulated(attempt: Callable[..., T], *arguments: Any) -> T:
    """Try again until no service goes past the table of its rates."""
    while True:
        try:
            return attempt(*arguments)
        except Outgrown:
            continue
