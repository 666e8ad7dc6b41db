"""The later fields of a simulated steady state."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.features import is_varied
from qlib.models import Model, Queue, places_of
from qlib.results.answers import Answers, Estimate
from qlib.sampling.estimates import ratio
from qlib.sampling.records import Arrivals, Simulator, Stretch
from qlib.sampling.replications import Replications
from qlib.sampling.streams import Batch
from qlib.simulation.choice import simulator_for
from qlib.simulation.days import FAR
from qlib.simulation.long_run import skewed_ratio
from qlib.simulation.reruns import check_followed, in_time, stacked
from qlib.tails import check_spread

#: About the most arrivals whose waits are kept. Neighbours wait alike, so little is lost.
KEPT = 4e6


def replicate(simulator: Simulator, lengths: list[int], law: bool, batch: Batch) -> list[Stretch]:
    """The stretches after the warm-up. The two runs of an antithetic pair are added together."""
    runs = [list(simulator.stretches(lengths, law, one))[1:] for one in batch.singly()]
    return [reduce(Stretch.plus, same) for same in zip(*runs, strict=True)]


@dataclass
class SteadyReruns(Answers):
    """The later fields of each place, from more runs of the same length and seed."""

    model: Model
    lengths: list[int]
    plan: Replications
    #: The mean time between admissions.
    pace: float

    def variance_number(self) -> Estimate:
        check_spread(self.model)
        task = partial(replicate, simulator_for(self.model), self.lengths, True)
        laws = [each.time_with for some in self.plan.run(task, 1) for each in some]
        sums = [[p @ np.arange(p.shape[1]) ** k for p in laws] for k in range(3)]
        return self._each(_variance(*each) for each in np.transpose(sums, (2, 0, 1)))

    def service_level(self, within: float, patient: bool) -> Estimate:
        return self._each(self._level(each, within, patient) for each in self._arrivals)

    def wait_quantile(self, p: Array) -> Estimate:
        return self._each(_quantile(each, p) for each in self._arrivals)

    def _each(self, found: Iterable[Any]) -> Estimate:
        return Estimate(*next(iter(found))) if isinstance(self.model, Queue) else stacked(found)

    def _level(self, stretches: list[Arrivals], within: float, patient: bool) -> tuple[Any, Any]:
        hits = [in_time(each, within, patient).sum() for each in stretches]
        offered = np.array([each.wait.size for each in stretches])
        missed, width = skewed_ratio(offered - hits, offered)
        unseen = 3 / offered.sum() if offered.any() else 0.0
        return 1 - missed, max(width, unseen * is_varied(self.model))

    @cached_property
    def _arrivals(self) -> list[list[Arrivals]]:
        """For each place, a sample of the arrivals in each independent stretch."""
        check_followed(self.model)
        edges = self.pace * np.cumsum(self.lengths)
        places = len(places_of(self.model))
        stride = math.ceil(sum(self.lengths) * self.plan.count * math.sqrt(places) / KEPT)
        task = partial(_sampled, simulator_for(self.model), edges, stride)
        found = [each for some in self.plan.run(task, 1) for each in some]
        return [[_only(each, each.place == i) for each in found] for i in range(places)]


def _variance(time: Array, first: Array, second: Array) -> tuple[float, float]:
    mean = first.sum() / time.sum()
    return skewed_ratio(second - 2 * mean * first + mean**2 * time, time)


def _quantile(stretches: list[Arrivals], p: Array) -> tuple[Array, Array]:
    """The doubt about a quantile is that about the share of waits below it."""
    waits = [each.wait[each.admitted] for each in stretches]
    if not (pooled := np.concatenate(waits)).size:
        return 0 * p, 0 * p
    value = np.quantile(pooled, p, method="inverted_cdf")
    below = np.array([np.searchsorted(np.sort(each), value, side="right") for each in waits])
    doubt = ratio(below, np.array([each.size for each in waits]))[1]
    ends = np.quantile(pooled, np.clip([p - doubt, p + doubt], 0, 1), method="inverted_cdf")
    return value, np.abs(ends - value).max(axis=0)


def _only(arrivals: Arrivals, which: Any) -> Arrivals:
    return Arrivals._make(each[which].copy() for each in arrivals)


def _sampled(simulator: Simulator, edges: Array, stride: int, batch: Batch) -> list[Arrivals]:
    runs = simulator.arrivals(edges[-1], 0, FAR, batch)
    blocks = [_only(block, slice(None, None, stride)) for block in runs]
    every = Arrivals._make(map(np.concatenate, zip(*blocks, strict=True)))
    stretch = np.searchsorted(edges, every.time)
    return [_only(every, stretch == k) for k in range(1, edges.size)]
