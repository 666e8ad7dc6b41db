"""From what a method finds for each station to the ``LineState`` that it returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.markov import qbd
from qlib.markov.chains import Integers
from qlib.models import Lined, labels
from qlib.results import LineState


@dataclass(frozen=True)
class Marginal:
    """One station: the chance of each count, or the levels of an unlimited one, and of blocking."""

    counts: Array | qbd.Stationary
    p_blocked: float

    def pmf(self, n: Integers) -> Array:
        """The chance of each of the counts ``n``."""
        if isinstance(self.counts, qbd.Stationary):
            return self.counts.pmf(n)
        return np.append(self.counts, 0.0)[np.minimum(n, self.counts.size)]

    def mean(self) -> float:
        """The mean count."""
        if not isinstance(self.counts, qbd.Stationary):
            return float(self.counts @ np.arange(self.counts.size))
        listed = np.arange(len(self.counts.levels))
        mass, excess = self.counts.beyond()
        return float(self.pmf(listed) @ listed + listed[-1] * mass.sum() + excess.sum())


def line_state(
    line: Lined,
    stations: Sequence[Marginal],
    throughput: float,
    p_loss: float,
    abandoning: float = 0.0,
    **fields: Any,
) -> LineState:
    """The result for ``line``. Little's law gives the flow time, with those who give up."""
    mean_number = np.array([each.mean() for each in stations])
    p_full = [
        each.pmf(np.array([station.capacity]))[0] if station.capacity < math.inf else 0.0
        for each, station in zip(stations, line.stations, strict=True)
    ]
    return LineState(
        mean_number=mean_number,
        p_empty=_pmf(stations, np.array([0]))[:, 0],
        p_full=np.array(p_full),
        p_blocked=np.array([each.p_blocked for each in stations]),
        throughput=throughput,
        p_loss=p_loss,
        mean_flow_time=mean_number.sum() / (throughput + abandoning),
        _pmf=partial(_pmf, tuple(stations)),
        **fields | labels(line),
    )


def _pmf(stations: Sequence[Marginal], n: Integers) -> Array:
    return np.array([each.pmf(n) for each in stations])
