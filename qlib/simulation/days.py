"""Runs of a model that are all looked at at the same times, after any warm-up.

What they find has a row for each time and place, and a column for each replication.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.distributions import Distribution, Schedule, StateDependent, TimeVarying
from qlib.errors import TooLargeError
from qlib.features import closing_time, is_varied, laws_of, servers_at
from qlib.models import ClosedLine, Network, Place, PriorityQueue, Queue, Settled, places_of
from qlib.sampling.laws import is_timed, typical
from qlib.sampling.records import Arrivals, Simulator
from qlib.sampling.streams import Batch
from qlib.sampling.tournament import TIE
from qlib.simulation.choice import simulator_for
from qlib.simulation.starts import warmed_up

#: To follow a customer for this long is to follow it to the end.
FAR = 1e300


class Found(NamedTuple):
    """What a newcomer finds. Its wait may be ``inf`` if it is longer than was asked."""

    number: Array
    wait: Array
    full: Any
    all_busy: Any


class Days:
    """``model`` at ``times``. What is simulated is ``run``, whose clock is ``delay`` ahead."""

    def __init__(self, model: Any, times: Array, initial: Any, resolution: float | None) -> None:
        self.model = model
        self.places = places_of(model)
        self.times = times
        self.initial = initial
        self.resolution = resolution
        self.run, self.delay, self.present = model, 0.0, 0
        if isinstance(initial, Settled):
            self.run, self.delay = warmed_up(model, initial, times[-1])
        else:
            self.present = initial
        #: After a warm-up, the counts start from one more look.
        self.looks = np.append([self.delay] * bool(self.delay), times + self.delay)
        self._wanted = slice(bool(self.delay), None)
        #: The time of each row, by the clock of ``run``.
        self.clock = np.repeat(times + self.delay, len(self.places))
        self.simulator = simulator_for(self.run, self.looks, resolution, looks=True)
        self._far: dict[float, Simulator] = {}

    def each(self, fact: Callable[[Place], Any]) -> Any:
        """A ``fact`` about the place of each row."""
        return np.tile([fact(place) for place in self.places], self.times.size)

    def shaped(self, rows: Any, endless: float | None = None) -> Any:
        """``rows`` as times by places. Where the population is unlimited, they are ``endless``."""
        if isinstance(self.model, Queue):
            return rows
        table = np.reshape(rows, (-1, len(self.places), *np.shape(rows)[1:])).astype(float)
        if endless is not None and isinstance(self.model, Network):
            table[:, np.isinf(self.model.population)] = endless
        return table

    @cached_property
    def uncertain(self) -> Any:
        """Whether two runs can differ in each row."""
        instant = any(
            isinstance(law, Distribution) and not is_timed(law) and law.cdf(0) > 0
            for law in laws_of(self.model)
        )
        return ((self.clock > 0) | instant) & is_varied(self.model)

    def found(self, within: float, batch: Batch) -> Found:
        """What is found at each look, by a newcomer who is followed for ``within``."""
        followed = self._worth_following(within)
        looks = self.reaching(followed).looks(self.looks, self.present, followed, batch)
        number, start, at = (
            looks.number[self._wanted],
            looks.start[self._wanted],
            self.clock[:, None],
        )
        wait = np.where(start > at * TIE, start - at, 0.0)
        if isinstance(self.model, Queue):
            return Found(number, wait, number == self.model.capacity, wait > 0)
        present = self.shaped(number)
        if isinstance(self.model, PriorityQueue):
            present[:] = present.sum(axis=1, keepdims=True)
        present = present.reshape(number.shape)
        full = present == self.each(lambda place: place.capacity)[:, None]
        self._check_ended(wait[~full], within, followed)
        servers = [
            servers_at(place, self.times) + np.zeros(self.times.size) for place in self.places
        ]
        return Found(number, wait, full, present >= np.transpose(servers).reshape(-1, 1))

    def counts(self, batch: Batch) -> Array:
        """The five counts of ``Looks``, and then the number waiting."""
        looks = self.simulator.looks(self.looks, self.present, 0.0, batch, counted=True)
        counts = np.concatenate([looks.counts, looks.number[None] - looks.counts[4]])
        if self.delay:
            counts[:4] -= counts[:4, :1].copy()
        return counts[:, self._wanted]

    def arrivals(self, batch: Batch) -> Iterator[Arrivals]:
        """All who come up to the last time, by the clock of ``run``."""
        within = self._worth_following(FAR)
        for some in self.reaching(within).arrivals(self.looks[-1], self.present, within, batch):
            self._check_ended(some.wait[some.admitted], FAR, within)
            yield some

    def reaching(self, within: float) -> Simulator:
        """A simulator that knows the rates which matter to the last newcomer."""
        service, end = self.places[0].service, self.looks[-1]
        overtaken = isinstance(self.model, PriorityQueue)
        if not within or not (overtaken or isinstance(service, TimeVarying | StateDependent)):
            return self.simulator
        if within not in self._far:
            # A very long wait may never happen, so its rates are read only as the runs need them.
            near = within <= 10 * (end + typical(service))
            longer = np.append(self.looks, end + within) if near else None
            self._far = {within: simulator_for(self.run, longer, self.resolution)}
        return self._far[within]

    def _worth_following(self, within: float) -> float:
        """Nobody starts once the servers have left for good.

        Where others may go on moving, or going first, a wait is followed for twenty times as long
        as one server would take over all the work so far.
        """
        if isinstance(self.model, Queue):
            return min(within, closing_time(self.run) + 1.0)
        closing = [closing_time(place) for place in self.places]
        endless = isinstance(self.model, ClosedLine | Network | PriorityQueue)
        if not within or not (endless or min(closing) < math.inf):
            return within
        visits = self.simulator.visits(self.looks[-1], self.present)
        work = (visits + 500) @ [typical(place.service) for place in self.places]
        rotas = [place.servers for place in self.places if isinstance(place.servers, Schedule)]
        changes = max((each.period or each.starts[-1] for each in rotas), default=0.0)
        return min(within, 20 * (work + changes))

    def _check_ended(self, waits: Array, within: float, followed: float) -> None:
        overtaken = isinstance(self.model, PriorityQueue) and closing_time(self.places[0]) > FAR
        if overtaken and followed < within and np.isinf(waits).any():
            raise TooLargeError(
                f"A customer was still waiting after a time of {followed:.3g}, because earlier "
                "classes kept the servers busy, as they may for ever. Ask for service_level, or "
                "let their arrivals fall after the last time."
            )
