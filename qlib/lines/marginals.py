"""What the chain of a line says about each station, and about its entrance."""

import numpy as np

from qlib.checks import Array
from qlib.lines.chain import BLOCKED, LineChain
from qlib.markov import qbd
from qlib.markov.marginals import Marginal
from qlib.models import Line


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
