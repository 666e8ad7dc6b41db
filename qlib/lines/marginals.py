"""From what a method finds for each station to the ``LineState`` that it returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.lines.chain import BLOCKED, LineChain
from qlib.markov import qbd
from qlib.markov.chains import Integers
from qlib.models import Line, labels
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


def marginal(
    chain: LineChain, p: Array, column: int, levels: qbd.Stationary | None = None
) -> Marginal:
    """The station in ``column`` of a chain whose states have the probabilities ``p``."""
    count, phase = (each[:, column] for each in chain.states)
    counts = levels if levels and column == 1 else np.bincount(count, p).astype(float)
    return Marginal(counts, float(p[phase == BLOCKED].sum()))


def admission(line: Line, chain: LineChain, p: Array) -> tuple[float, float]:
    """The throughput and the share of arrivals lost, from a chain that begins the line."""
    offered = p * chain.finishing(0)
    full = chain.states[0][:, 1] == line.stations[0].capacity
    total = offered.sum()
    return offered[~full].sum() / (total * line.gap.mean()), offered[full].sum() / total


def line_state(
    line: Line, stations: Sequence[Marginal], throughput: float, p_loss: float, **fields: Any
) -> LineState:
    """The result for ``line``. Little's law gives the flow time."""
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
        mean_flow_time=mean_number.sum() / throughput,
        _pmf=partial(_pmf, tuple(stations)),
        **fields | labels(line),
    )


def _pmf(stations: Sequence[Marginal], n: Integers) -> Array:
    return np.array([each.pmf(n) for each in stations])
