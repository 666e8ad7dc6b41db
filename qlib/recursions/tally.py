"""Integrals over time of one long run of a queue or a line, from its customers' fates."""

from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled, uncounted
from qlib.recursions.station import Fates
from qlib.sampling.records import Stretch, added, stretch_of


class Tally:
    """Totals up to the latest arrival.

    The means need only sums over customers. The ``law`` of the number present needs their comings
    and goings in order of time, which costs as much again.
    """

    def __init__(self, law: bool) -> None:
        self._law = law
        self._now = 0.0
        #: The starts and the departures of those now present.
        self._present = np.zeros((2, 0))
        self._began = 0.0
        #: How many were admitted, were lost, waited and gave up, and the areas present and waiting.
        self.totals = np.zeros(6)
        self._time_with = np.zeros(0)

    def add(self, fates: Fates) -> None:
        """Take in the next customers."""
        arrival, start, departure, admitted = map(np.ravel, fates)
        if self._law:
            leaving = np.sort(np.concatenate([self._present[1], departure]))
            spent = np.zeros(leaving.size + 1)
            most = _merge(arrival, leaving, self._now, self._present.shape[1], spent)
            self._time_with = added(self._time_with, spent[: most + 1])
        _add_up(arrival, start, departure, admitted, self.totals)
        self._present = _carry(self._present, self._now, start, departure, arrival[-1], self.totals)
        self._now = arrival[-1]

    def cut(self, time_full: float) -> Stretch:
        """The totals since the last cut."""
        integrals = np.array([*self.totals[4:], 0.0, time_full])[:, None]
        time = self._now - self._began
        stretch = Stretch._make([time, *self.totals[:4], *integrals, self._time_with[None]])
        self._began = self._now
        self.totals[:] = 0
        self._time_with = np.zeros(0)
        return stretch


class LineTally:
    """A ``Tally`` for each of the single servers of a line, which have these ``capacities``."""

    def __init__(self, capacities: Any) -> None:
        self._capacities = capacities
        self._tallies = [Tally(law=True) for _ in capacities]
        self._blocked = np.zeros(len(capacities))

    def add(self, times: Array, services: Array) -> None:
        """Take in the times of coming to each station, and of leaving, from the customer before."""
        everyone = np.ones(services.shape[1], bool)
        for i, tally in enumerate(self._tallies):
            comes, leaves = times[i, 1:], times[i + 1, 1:]
            takes_server = np.maximum(comes, times[i + 1, :-1])
            self._blocked[i] += (leaves - (takes_server + services[i])).sum()
            tally.add(Fates(comes, takes_server, leaves, everyone))

    def cut(self) -> Stretch:
        """The totals since the last cut. Each station's end at its own latest arrival."""
        parts = [tally.cut(0.0) for tally in self._tallies]
        blank = np.zeros((1, max(part.time_with.size for part in parts)))
        time_with = np.vstack([added(part.time_with, blank) for part in parts])
        blocked = np.minimum(self._blocked, [part.time for part in parts])
        self._blocked[:] = 0
        return stretch_of(parts[0].time, parts[0][1:5], time_with, blocked, 1, self._capacities)


@compiled(fastmath={"reassoc", "nnan", "nsz"})
def _add_up(arrival: Array, start: Array, departure: Array, admitted: Any, totals: Array) -> None:
    """Count these customers, and the time that they have spent by the last one's arrival."""
    now = arrival[-1]
    came = delayed = unserved = 0
    present = waiting = 0.0
    for k in range(len(arrival)):
        came += admitted[k]
        delayed += start[k] > arrival[k]
        unserved += departure[k] < start[k]
        end = min(departure[k], now)
        present += end - arrival[k]
        waiting += min(start[k], end) - arrival[k]
    lost = len(arrival) - came  # these never start, and leave on arriving
    for j, count in enumerate((came, lost, delayed - lost, unserved - lost)):
        totals[j] += count
    totals[4] += present
    totals[5] += waiting


@compiled
def _carry(
    earlier: Array, then: float, start: Array, departure: Array, now: float, totals: Array
) -> Array:
    """Add the time of ``earlier`` customers since ``then``, and return who is present ``now``."""
    for k in range(earlier.shape[1]):
        end = min(earlier[1, k], now)
        totals[4] += end - then
        totals[5] += max(min(earlier[0, k], end) - then, 0.0)
    present = np.empty((2, (earlier[1] > now).sum() + (departure > now).sum()))
    count = 0
    for starts, departures in ((earlier[0], earlier[1]), (start, departure)):
        for k in range(len(starts)):
            if departures[k] > now:
                present[0, count] = starts[k]
                present[1, count] = departures[k]
                count += 1
    return present


@uncounted
def _merge(arrivals: Array, departures: Array, now: float, present: int, spent: Array) -> int:
    """Add up the time ``spent`` with each number present, and return the greatest number."""
    came = gone = 0
    most = present
    while came < len(arrivals):
        arrives = arrivals[came] <= departures[gone]
        time = min(arrivals[came], departures[gone])
        spent[present] += time - now
        now = time
        came += arrives
        gone += 1 - arrives
        present += 2 * arrives - 1
        most = max(most, present)
    return most
