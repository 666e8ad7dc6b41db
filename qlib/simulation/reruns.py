"""The later fields of a simulated transient, each from the same replications run again."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions import StateDependent
from qlib.errors import UnsupportedError
from qlib.features import is_varied
from qlib.models import Model, PriorityQueue, Queue
from qlib.results.answers import COUNTS, Answers, Counts, Estimate
from qlib.sampling.estimates import Moments, half_width, sample_quantiles, share_half_width
from qlib.sampling.laws import typical
from qlib.sampling.records import Arrivals
from qlib.sampling.replications import Replications
from qlib.sampling.streams import Batch
from qlib.sampling.tournament import TIE
from qlib.simulation.days import FAR, Days, Found
from qlib.simulation.long_run import skewed_ratio

#: The most figures, over all replications, that a quantile or a report may keep.
MAX_KEPT = 10**8
_MEANS = (*COUNTS, "mean_busy", "mean_queue")


@dataclass
class Reruns(Answers):
    """The answers of ``plan``'s replications of ``days``, in batches of ``size``."""

    days: Days
    plan: Replications
    size: int
    #: The service levels that are known, by ``within`` and ``patient``.
    levels: dict[tuple[float, bool], Array]

    def field(self, name: str) -> Estimate:
        if name not in _MEANS:
            return super().field(name)
        possible = self._possible.get(name, True)
        value, width = (each[_MEANS.index(name)] for each in self._means)
        endless = math.inf if name == "mean_queue" else None
        return self._shaped((value, self._widened(width, possible)), endless)

    def pmf(self, n: Counts) -> Estimate:
        ordered = np.sort(self._sample(0.0).number, axis=1)
        hits = np.array([row.searchsorted(n, "right") - row.searchsorted(n) for row in ordered])
        share = hits / self.plan.count
        room = self.days.each(lambda place: place.capacity)[:, None]
        possible = self.days.uncertain[:, None] & (n >= 0) & (n <= room)
        return self._shaped((share, share_half_width(share, self.plan.count) * possible), 0.0)

    def quantile(self, p: Array) -> Estimate:
        rows = self._sample(0.0).number
        return self._shaped(stacked(sample_quantiles(row, p) for row in rows), math.inf)

    def service_level(self, within: float, patient: bool) -> Estimate:
        key = within, patient or not within or not self._possible["abandoned"].any()
        if key not in self.levels:
            total = self.plan.total(partial(_in_time, self.days, *key), self._size(within))
            self.levels[key] = total / self.plan.count
        width = share_half_width(self.levels[key], self.plan.count) * self._varied
        return self._shaped((self.levels[key], width), 0.0)

    def p_abandon(self) -> Estimate:
        """Each newcomer counts with its chance of giving up, given the wait that it is offered."""
        days, possible = self.days, self._possible["abandoned"]
        if not possible.any():
            return self._shaped(np.zeros((2, possible.size)))
        longest = max(each.patience.quantile(1 - 1e-12) for each in days.places if each.patience)
        found = self._sample(2 * longest) if self._overtaken else self._followed
        chances = _giving_up(days, found.wait) * ~found.full
        width = half_width(chances.var(axis=1, ddof=1), self.plan.count)
        return self._shaped((chances.mean(axis=1), self._widened(width, possible)))

    def mean_wait(self) -> Estimate:
        means = map(self._mean, self._admitted_waits(), self._possible["mean_wait"])
        return self._shaped(stacked(means), math.inf)

    def wait_quantile(self, p: Array) -> Estimate:
        quantiles = (sample_quantiles(row, p) for row in self._admitted_waits())
        return self._shaped(stacked(quantiles), math.inf)

    def by_interval(self, edges: Array, within: float | None, patient: bool) -> dict[str, Any]:
        """The customers of each run are counted, as they would be in a log."""
        days = self.days
        check_followed(days.model)
        self._check_kept(5 * edges.size, "intervals")
        longer = Days(days.model, edges, days.initial, days.resolution)
        size = math.ceil(self._size(FAR) * min(1, days.looks[-1] / longer.looks[-1]) or 1)
        task = partial(_by_interval, longer, within or 0.0, patient)
        arrivals, lost, waiting, gave_up, hits = np.hstack([*self.plan.run(task, size)])
        spread = half_width(arrivals.var(axis=0, ddof=1), self.plan.count)
        missed = self._ratios(arrivals - hits, arrivals, 1.0)
        most = {name: np.resize(each, spread.size) for name, each in self._possible.items()}
        columns = {
            "arrivals": (arrivals.mean(axis=0), spread),
            "service_level": (1 - missed.value, missed.half_width),
            "mean_wait": self._ratios(waiting, arrivals - lost, most["mean_wait"]),
            "p_abandon": self._ratios(gave_up, arrivals, most["abandoned"]),
            "p_loss": self._ratios(lost, arrivals, most["lost"]),
        }
        if within is None:
            del columns["service_level"]
        return {name: self._shaped(column) for name, column in columns.items()}

    @cached_property
    def _possible(self) -> dict[str, Any]:
        """For each row, about how much something that was never seen could add to a field."""
        each = self.days.each
        can_wait = each(lambda place: place.servers != math.inf)
        return {
            "abandoned": can_wait & each(lambda place: place.patience is not None),
            "lost": each(lambda place: place.capacity < math.inf),
            "mean_queue": can_wait,
            "mean_wait": can_wait * each(lambda place: typical(place.service)),
        }

    @cached_property
    def _varied(self) -> bool:
        return is_varied(self.days.model)

    @property
    def _overtaken(self) -> bool:
        return isinstance(self.days.model, PriorityQueue)

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        mean, _, widths = self.plan.total(partial(_counted, self.days), self.size).estimates()
        return mean.reshape(len(_MEANS), -1), widths["mean"].reshape(len(_MEANS), -1)

    @cached_property
    def _followed(self) -> Found:
        return self._sample(FAR)

    def _size(self, within: float) -> int:
        """One who is overtaken may wait very long, and a batch draws for its longest run."""
        long = self._overtaken and within > self.days.looks[-1]
        return min(self.size, 100) if long else self.size

    def _sample(self, within: float) -> Found:
        """What ``Days.found`` gives, for every replication."""
        self._check_kept(self.days.times.size, "times")
        parts = self.plan.run(partial(self.days.found, within), self._size(within))
        return Found._make(map(np.hstack, zip(*parts, strict=True)))

    def _shaped(self, rows: Any, endless: float | None = None) -> Estimate:
        none = None if endless is None else 0.0
        return Estimate(self.days.shaped(rows[0], endless), self.days.shaped(rows[1], none))

    def _admitted_waits(self) -> list[Array]:
        return [row[~full] for row, full in zip(*self._followed[1:3], strict=True)]

    def _mean(self, waits: Array, usual: float) -> tuple[float, float]:
        if np.isinf(waits).any():
            return math.inf, 0.0
        # If no newcomer has waited, three in so many still may, and for about a service.
        if waits.size < 2 or not waits.any():
            return waits.sum(), 3 / max(waits.size, 1) * usual * self._varied
        return waits.mean(), half_width(waits.var(ddof=1), waits.size)

    def _ratios(self, top: Array, bottom: Array, at_most: Any) -> Estimate:
        """A ratio for each column. Three runs in so many might add ``at_most``, and not be seen."""
        found = np.zeros((2, top.shape[1]))
        for k in np.flatnonzero(bottom.any(axis=0)):
            endless = np.isinf(top[:, k]).any()
            found[:, k] = (math.inf, 0) if endless else skewed_ratio(top[:, k], bottom[:, k])
        unseen = 3 / self.plan.count * at_most * self._varied * bottom.any(axis=0)
        return Estimate(found[0], np.maximum(found[1], unseen))

    def _widened(self, width: Array, possible: Any) -> Array:
        """If no replication differed, three in so many still may, and by 1."""
        return np.maximum(width, 3 / self.plan.count * possible * self.days.uncertain)

    def _check_kept(self, each: int, what: str) -> None:
        figures = each * len(self.days.places) * self.plan.count
        remedy = f"Ask for fewer replications, or for fewer {what}."
        checks.size("This field", figures, MAX_KEPT, "figures in memory", remedy)


def check_followed(model: Model) -> None:
    """Refuse a queue in which the wait that a customer would have had cannot be seen."""
    if isinstance(model, Queue) and model.patience and isinstance(model.service, StateDependent):
        raise UnsupportedError(
            "Under state-dependent service, a customer who stayed instead of giving up would "
            "change everyone's wait. Ask transient for its mean_wait or service_level."
        )


def in_time(arrivals: Arrivals, within: float, patient: bool) -> Any:
    """Which of them started ``within``, or if ``patient`` would have."""
    soon = arrivals.wait <= within + (arrivals.time + within) * (TIE - 1)
    return soon & arrivals.admitted & (patient | ~arrivals.gave_up)


def _counted(days: Days, batch: Batch) -> Moments:
    return Moments.of([np.ascontiguousarray(days.counts(batch).reshape(-1, batch.size))])


def _in_time(days: Days, within: float, patient: bool, batch: Batch) -> Array:
    found = days.found(within, batch)
    slack = (days.clock[:, None] + within) * (TIE - 1)
    soon = (found.wait <= within + slack) & ~found.full
    return (soon if patient else soon * (1 - _giving_up(days, found.wait))).sum(axis=1)


def _giving_up(days: Days, waits: Array) -> Array:
    """The chance that patience ends before these waits do. A start on the dot is in time."""
    chances = np.zeros(waits.shape)
    for i, place in enumerate(days.places):
        own, out = (each[i :: len(days.places)] for each in (waits, chances))
        if place.patience:
            out[own > 0] = place.patience.cdf(own[own > 0] * (1 - 1e-9))
    return chances


def _by_interval(days: Days, within: float, patient: bool, batch: Batch) -> Array:
    """Arrivals, losses, waiting, abandonments and starts in time.

    Each is by replications, and then by intervals and places together.
    """
    edges = days.times + days.delay
    shape = batch.size, edges.size + 1, len(days.places)
    totals = np.zeros((5, math.prod(shape)))
    for some in days.arrivals(batch):
        interval = edges.searchsorted(some.time * TIE, "right")
        cell = np.ravel_multi_index((some.replication, interval, some.place), shape)
        waiting = np.where(some.admitted, some.wait, 0.0)
        parts = None, ~some.admitted, waiting, some.gave_up, in_time(some, within, patient)
        totals += [np.bincount(cell, part, totals.shape[1]) for part in parts]
    return totals.reshape(5, *shape)[:, :, 1:-1].reshape(5, batch.size, -1)


def stacked(pairs: Any) -> Estimate:
    """One estimate from many, each a value and its half-width."""
    return Estimate(*map(np.array, zip(*pairs, strict=True)))
