"""Statistics of flow times over replications, gathered block by block in bounded memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.sampling.counting import add_to_bins
from qlib.sampling.estimates import Moments
from qlib.sampling.replications import Replications
from qlib.sampling.streams import Batch

#: From a batch to its flow times: successive blocks of customers, by replications.
Blocks = Callable[[Batch], Iterator[Array]]


@dataclass(frozen=True)
class FlowSample:
    """Every simulated flow time. None is stored: each question runs the same seed again."""

    source: Blocks
    customers: int
    plan: Replications
    size: int

    def moments(self) -> tuple[Array, Array, dict[str, Array]]:
        """Each customer's mean and variance, and their half-widths."""
        return self.plan.total(partial(_moments, self.source), self.size).estimates()

    def cdf(self, times: Array) -> Array:
        """The share of replications with a flow time of at most each of ``times``."""
        order = np.argsort(times)
        counts = np.zeros((self.customers, times.size + 1))
        # A flow time is a difference of two epochs, so an atom may be off by a rounding error.
        edges = np.nextafter(times[order] * (1 + 1e-10), math.inf)
        for rows, block in self._blocks():
            add_to_bins(block, edges, counts[rows], 1.0)
        return counts.cumsum(axis=1)[:, np.argsort(order)] / self.plan.count

    def quantile(self, mean: Array, variance: Array, levels: Array) -> Array:
        """The sample's quantiles, to a hundred-thousandth of a standard deviation.

        Each pass cuts a bracket into bins and keeps the one that holds the wanted rank.
        """
        count, spread = self.plan.count, np.sqrt(variance)[:, None]
        rank = np.maximum(np.ceil(levels * count * (1 - 1e-15)), 1)
        if self.customers * count <= 4e6:
            values = np.empty((self.customers, count))
            for index, blocks in enumerate(self.plan.run(partial(_kept, self.source), self.size)):
                values[:, index * self.size : (index + 1) * self.size] = np.vstack(blocks)
            return np.sort(values, axis=1)[:, rank.astype(int) - 1]
        # By Cantelli's inequality the quantile lies below this bound.
        high = (mean[:, None] + spread * np.sqrt(rank / np.maximum(count - rank, 1))) * (1 + 1e-9)
        low = np.maximum(mean[:, None] - spread * np.sqrt(count / rank), 0.0) * (1 - 1e-9)
        bins = int(np.clip(2**21 // max(high.size, 1), 4, 2048))
        while True:
            table = np.zeros((*high.shape, bins + 1, 3))
            table[..., 1] = math.inf
            for rows, block in self._blocks():
                _bin(block, low[rows], high[rows], table[rows])
            chosen = (table[..., 0].cumsum(axis=2) >= rank[:, None]).argmax(axis=2)
            kept = np.take_along_axis(table, chosen[..., None, None], axis=2)[:, :, 0]
            low, high = kept[..., 1].copy(), kept[..., 2].copy()
            if (high - low <= 1e-5 * spread).all():
                return high

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        for blocks in self.plan.run(partial(_kept, self.source), self.size):
            first = 0
            for block in blocks:
                yield slice(first, first := first + len(block)), block


def _kept(source: Blocks, batch: Batch) -> list[Array]:
    return [block.copy() for block in source(batch)]


def _moments(source: Blocks, batch: Batch) -> Moments:
    return Moments.of(source(batch), batch.antithetic)


@compiled
def _bin(block: Array, low: Array, high: Array, table: Array) -> None:
    """Keep each bin's count, least and greatest. Bin 0 counts the values below the bracket."""
    bins = table.shape[2] - 1
    for k in range(len(block)):
        for level in range(low.shape[1]):
            a, b, cells = low[k, level], high[k, level], table[k, level]
            scale, below = bins / (b - a) if b > a else 0.0, 0
            for value in block[k]:
                below += value < a
                if (value >= a) & (value <= b):
                    j = min(int((value - a) * scale) + 1, bins)
                    cells[j, 0] += 1
                    cells[j, 1], cells[j, 2] = min(cells[j, 1], value), max(cells[j, 2], value)
            cells[0, 0] += below
