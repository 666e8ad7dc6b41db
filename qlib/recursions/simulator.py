"""Feeding the recursions with random times, and reading the answers off what they give back."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.distributions import StateDependent, TimeVarying, Trace
from qlib.features import features
from qlib.models import Line, Model, Queue, stations_of
from qlib.recursions import lockstep, station
from qlib.recursions.station import Draws, Fates
from qlib.recursions.tally import LineTally, Tally
from qlib.sampling.counting import add_to_bins
from qlib.sampling.laws import expected_arrivals, is_poisson, prepared
from qlib.sampling.records import Arrivals, Looks, Stretch, Visits
from qlib.sampling.shifts import UNLIMITED, never_served, shifts_of
from qlib.sampling.streams import BLOCK, GAPS, PATIENCE, SERVICES, Batch
from qlib.sampling.tournament import TIE

#: Up to this many servers, a sorted ring in lockstep is quicker than a heap.
FEW_SERVERS = 64
#: The customers in a block of one long run.
LONG_BLOCK = 26_000


def is_recursive(model: Model) -> bool:
    """Whether each customer's fate follows from those of earlier ones, and from times drawn for it.

    A ``Trace`` of services does not qualify, since it is used only as services start.
    """
    if not isinstance(model, Queue | Line) or isinstance(model.gap, StateDependent):
        return False
    stations, found = stations_of(model), set(features(model))
    if "batch" in found or (isinstance(model, Line) and found & {"patience", "schedule"}):
        return False
    laws = [law for each in stations for law in (each.service, each.patience)]
    if any(isinstance(law, StateDependent | TimeVarying | Trace) for law in laws):
        return False
    if len(stations) == 1:
        return True
    overtaking = any(min(each.servers, each.capacity) > 1 for each in stations)
    return not overtaking and (stations[0].capacity == math.inf or is_poisson(model))


class Recursion:
    """A ``Simulator`` for the models that ``is_recursive`` accepts. Looks and paths are a queue's.

    ``times`` and ``resolution`` are those of ``Rates``.
    """

    def __init__(
        self, model: Queue | Line, times: Array | None = None, resolution: float | None = None
    ) -> None:
        stations = stations_of(model)
        self.gap = prepared(model.gap, model, times, resolution)
        self.services = [each.service for each in stations]
        self.patience = getattr(model, "patience", None)
        self.capacities = np.array([min(each.capacity, UNLIMITED) for each in stations], "i8")
        self.communication = getattr(model, "blocking", None) == "communication"
        self.poisson = is_poisson(model)
        self.shifts = shifts_of(stations[0])

    def visits(self, end: float, initial: int) -> float:
        return initial + expected_arrivals(self.gap, end)

    def flows(
        self, customers: int, initial: int, batch: Batch, waits: bool = False
    ) -> Iterator[Array]:
        total = initial + customers
        capacities = np.where(self.capacities < total, self.capacities, 0)
        servers = min(self.shifts[1, -1], self.capacities[0])
        plain = self.shifts.shape[1] == 2 and self.patience is None and servers > 0
        few = servers <= min(FEW_SERVERS, batch.size // 2 + 1) and not capacities[0]
        paused = servers == 1 and self.poisson
        if len(capacities) > 1 or (plain and (few or paused)):
            return self._in_lockstep(customers, initial, capacities, batch, waits)
        return self._one_by_one(customers, initial, batch, waits)

    def looks(
        self, times: Array, initial: int, within: float, batch: Batch, counted: bool = False
    ) -> Looks:
        run = self._up_to(times, initial, batch)
        changes = np.zeros((1 + 5 * counted, batch.size, times.size + 1))
        changes[1:2, :, 0] = -initial
        # An event counts from the first look that is not before it.
        edges = np.nextafter(times * TIE, math.inf)
        while run.state.progress["look"].min() < times.size:
            arrival, start, departure, admitted = run.advance()
            events = [(0, arrival, 1.0), (0, departure, -1.0)]
            if counted:
                served = departure >= start
                fates = served, admitted & ~served, ~admitted
                ends = [np.where(fate, departure, math.inf) for fate in fates]
                events += [(row, at, 1.0) for row, at in enumerate([arrival, *ends], 1)]
                events += [(5, np.where(served, start, math.inf), 1.0), (5, ends[0], -1.0)]
            for row, at, step in events:
                add_to_bins(at.T, edges, changes[row], step)
        totals = changes.cumsum(axis=2).transpose(0, 2, 1)[:, :-1]
        return Looks(totals[0], run.offers, totals[1:])

    def arrivals(self, end: float, initial: int, within: float, batch: Batch) -> Iterator[Arrivals]:
        run = self._up_to(np.array([end]), initial, batch)
        while run.state.progress["look"].min() == 0:
            fates = run.advance()
            came = fates.arrival <= end * TIE
            came[:initial] = False
            initial = max(initial - len(came), 0)
            arrival, start, departure, admitted = Fates._make(each[came] for each in fates)
            gave_up = admitted & (departure < start)
            run_of = came.nonzero()[1]
            yield Arrivals(run_of, arrival, start - arrival, admitted, gave_up, 0 * run_of)

    def _up_to(self, times: Array, initial: int, batch: Batch) -> "StationRun":
        rows = int(min(BLOCK / batch.size, (expected_arrivals(self.gap, times[-1]) + initial) / 4))
        return StationRun(self, batch, rows + 4, together=initial, looks=times)

    def stretches(self, lengths: Sequence[int], law: bool, batch: Batch) -> Iterator[Stretch]:
        if len(self.services) > 1:
            yield from self._line_stretches(lengths, batch)
            return
        run = StationRun(self, batch, LONG_BLOCK, pausing=self.poisson)
        progress, tally = run.state.progress[0], Tally(law)
        for length in lengths:
            while (admitted := tally.totals[0]) < length:
                offered = (admitted + tally.totals[1] + 1) / (admitted + 1)
                tally.add(run.advance(int(min((length - admitted) * offered, LONG_BLOCK))))
            stretch = tally.cut(time_full=progress.paused)
            if law:
                full = stretch.time_with[:, self.capacities[0] :].sum(axis=1)
                stretch = stretch._replace(full=full)
            yield stretch
            progress.paused = 0.0

    def path(self, customers: int, batch: Batch) -> Visits:
        run = StationRun(self, batch, customers)
        draws = run.feed.draw(customers)
        needs = draws.service.copy()
        fates = run.serve(draws)
        self._check(run, fates, fates.admitted, 0, customers)
        arrival, start, departure = (each[fates.admitted][:, None] for each in fates[:3])
        abandoned = departure < start
        service = np.where(abandoned, 0.0, needs[fates.admitted][:, None])
        return Visits(arrival, np.minimum(start, departure), service, departure, abandoned[:, 0])

    def _line_stretches(self, lengths: Sequence[int], batch: Batch) -> Iterator[Stretch]:
        capacities = np.where(self.capacities < sum(lengths), self.capacities, 0)
        feed = Feed(self, batch, LONG_BLOCK)
        history = lockstep.history(capacities, 1, kept=LONG_BLOCK)
        state = feed.spare, np.zeros(1), history, capacities, self.communication
        tally, done = LineTally(self.capacities), 0
        for length in lengths:
            for left in range(length, 0, -LONG_BLOCK):
                gaps = feed.draw(rows := min(left, LONG_BLOCK)).gap
                lockstep.tandem(gaps, feed.services, *state, done)
                times = history[:, :, 0].take(np.arange(done - 1, done + rows), axis=1, mode="wrap")
                tally.add(times, feed.services[:, :rows, 0])
                done = (done + rows) % history.shape[1]
            yield tally.cut()

    def _one_by_one(
        self, customers: int, initial: int, batch: Batch, waits: bool
    ) -> Iterator[Array]:
        """Flow times by the recursion of one station, at which some arrivals may be lost."""
        total = initial + customers
        rows = max(min(BLOCK // batch.size, total), 1)
        run = StationRun(self, batch, rows, together=initial + 1, pausing=self.poisson)
        run.feed.opening = run.feed.arrivals.draw(1)
        if self.capacities[0] >= total:
            for done in range(0, total, rows):
                fates = run.advance(min(rows, total - done))
                self._check(run, fates, fates.admitted, done - initial, customers)
                if done + rows > initial:
                    yield _stays(fates, waits)[max(initial - done, 0) :]
            return
        flows, admitted = np.empty((total, batch.size)), np.zeros(batch.size, int)
        while admitted.min() < total:
            fates = run.advance()
            place = admitted + fates.admitted.cumsum(axis=0) - 1
            wanted = fates.admitted & (place < total)
            self._check(run, fates, wanted, admitted.min() - initial, customers)
            flows[place[wanted], wanted.nonzero()[1]] = _stays(
                Fates(*(each[wanted] for each in fates)), waits
            )
            admitted = place[-1] + 1
        yield flows[initial:]

    def _check(
        self, run: "StationRun", fates: Fates, wanted: Any, before: int, needed: int
    ) -> None:
        """Refuse a block in which a ``wanted`` customer never comes, or never leaves."""
        if fates.departure.max() < math.inf or np.isfinite(fates.departure[wanted]).all():
            return
        came = wanted & np.isfinite(fates.arrival)
        if np.isinf(fates.departure[came]).any():
            raise never_served(self.shifts)
        raise run.feed.arrivals.ended(max(before + came.sum(axis=0).min(), 0), needed)

    def _in_lockstep(
        self, customers: int, initial: int, capacities: Any, batch: Batch, waits: bool
    ) -> Iterator[Array]:
        """Flow times by the recursions of ``lockstep``. A capacity of 0 is never reached."""
        total = initial + customers
        rows = max(min(batch.block // batch.size, total), 1)
        # If the initial customers fill the station, the first arrival is lost, and a gap follows.
        feed = Feed(self, batch, rows, together=initial + (initial < self.capacities[0]))
        feed.opening = feed.arrivals.draw(1)
        servers = int(min(self.shifts[1, -1], self.capacities[0]))
        parallel = capacities.tolist() == [0]
        history = np.zeros((servers, batch.size))
        if not parallel:
            history = lockstep.history(capacities, batch.size)
        arrived, flows = np.zeros(batch.size), feed.spare
        for done in range(0, total, rows):
            gaps = feed.draw(min(rows, total - done)).gap
            if parallel:
                lockstep.few_servers(gaps, feed.services[0], flows, arrived, history, done)
            else:
                rules = capacities, self.communication
                lockstep.tandem(gaps, feed.services, flows, arrived, history, *rules, done)
            if arrived.max() == math.inf:
                came = done - initial + np.isfinite(gaps).sum(axis=0).min()
                raise feed.arrivals.ended(max(came, 0), customers)
            if waits:
                flows[: len(gaps)] -= feed.services[:, : len(gaps)].sum(axis=0)
            if done + rows > initial:
                yield flows[max(initial - done, 0) : len(gaps)]


def _stays(fates: Fates, waits: bool) -> Array:
    return (np.minimum(fates.start, fates.departure) if waits else fates.departure) - fates.arrival


class Feed:
    """Blocks of what customers bring. The first ``together`` all come at time ``opening``."""

    def __init__(self, laws: Recursion, batch: Batch, rows: int, together: int = 0) -> None:
        self.arrivals = batch.stream(laws.gap, GAPS)
        self._streams = [batch.stream(law, SERVICES, i) for i, law in enumerate(laws.services)]
        self._patience = laws.patience and batch.stream(laws.patience, PATIENCE)
        self._together = together
        self.opening: Any = 0.0
        # One large array gets large pages, which threads are given much sooner than small ones.
        space = np.empty((3 + len(laws.services), rows, batch.size))
        self._gaps = space[0]
        self._waits = space[1, : rows if laws.patience else 0]
        #: Room for one more time for each customer of a block.
        self.spare = space[2]
        #: The latest block's service times: stations by customers by replications.
        self.services = space[3:]

    def draw(self, rows: int) -> Draws:
        """The next block. It is overwritten by the one after."""
        gaps = self._gaps[:rows]
        crowd = min(self._together, rows)
        gaps[:crowd] = 0
        self.arrivals.fill(gaps[crowd:])
        gaps[:1] += self.opening
        self._together -= crowd
        self.opening = 0.0
        for stream, services in zip(self._streams, self.services, strict=True):
            stream.fill(services[:rows])
        if self._patience:
            self._patience.fill(self._waits[:rows])
        return Draws(gaps, self.services[0, :rows], self._waits[:rows])


class StationRun:
    """A batch of replications of one station, taken on by up to ``rows`` customers at a time."""

    def __init__(
        self,
        laws: Recursion,
        batch: Batch,
        rows: int,
        together: int = 0,
        looks: Any = (),
        pausing: bool = False,
    ) -> None:
        self.feed = Feed(laws, batch, rows, together)
        self.rules = station.Rules(laws.shifts, int(laws.capacities[0]), pausing)
        self.state = station.empty(batch.size)
        self.looks = np.array(looks, float)
        self.offers = np.empty((self.looks.size, batch.size))
        self._rows = rows
        self._admitted = np.empty((rows, batch.size), bool)

    def advance(self, rows: int | None = None) -> Fates:
        """What becomes of the next customers. It is overwritten by the next call."""
        return self.serve(self.feed.draw(rows or self._rows))

    def serve(self, draws: Draws) -> Fates:
        """What becomes of these customers. It takes the place of ``draws``, to spare the cache."""
        rows = len(draws.gap)
        fates = Fates(draws.gap, self.feed.spare[:rows], draws.service, self._admitted[:rows])
        self.state = station.with_room(self.rules, self.state, rows)
        self.state.progress["row"] = 0
        station.serve(self.rules, self.state, draws, fates, self.looks, self.offers, math.inf)
        return fates
