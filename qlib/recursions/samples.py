"""Statistics of flow times over replications, gathered block by block in bounded memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.recursions.replications import Replications, half_width
from qlib.recursions.streams import Batch

#: From a batch to its flow times: successive blocks of customers, by replications.
Source = Callable[[Batch], Iterator[Array]]


@dataclass(frozen=True)
class Sample:
    """Every simulated flow time. None is stored: each question runs the same seed again."""

    source: Source
    customers: int
    plan: Replications
    size: int

    def moments(self) -> tuple[Array, Array, dict[str, Array]]:
        """Each customer's mean and variance, and their half-widths."""
        task, sums = partial(_sums, self.source, self.customers), np.empty((0, 6))
        for more, count in self.plan.run(task, self.size):
            if sums.size:
                _merge(sums, more, count)
            else:
                sums = more
        shift, n = sums[:, 0], self.plan.units
        u, v, uu, uv, vv = sums[:, 1:].T / n
        unbiased = n / max(n - 1, 1)
        of_mean = (uu - u * u) * unbiased
        # The squared distance from the mean is v - 2 * mean * u, plus a constant.
        of_square = (vv - v * v - 4 * u * (uv - u * v)) * unbiased + 4 * u * u * of_mean
        widths = {"mean": half_width(of_mean, n), "variance": half_width(of_square, n)}
        return shift + u, np.maximum(v - u * u + of_mean / n, 0.0), widths

    def cdf(self, times: Array) -> Array:
        """The share of replications with a flow time of at most each of ``times``."""
        order = np.argsort(times)
        counts = np.zeros((self.customers, times.size + 1))
        # A flow time is a difference of two epochs, so an atom may be off by a rounding error.
        edges = times[order] * (1 + 1e-10)
        for rows, block in self._blocks():
            _count(block, edges, counts[rows])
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


def _kept(source: Source, batch: Batch) -> list[Array]:
    return [block.copy() for block in source(batch)]


def _sums(source: Source, customers: int, batch: Batch) -> tuple[Array, int]:
    sums, first = np.empty((customers, 6)), 0
    for block in source(batch):
        _power_sums(block, batch.antithetic, sums[first : first + len(block)])
        first += len(block)
    return sums, batch.size // (1 + batch.antithetic)


@compiled(fastmath={"reassoc", "contract"})
def _power_sums(block: Array, paired: bool, sums: Array) -> None:
    """For each row: a shift, then the sums of u, v, uu, uv and vv over independent units.

    u is a unit's mean distance from the shift and v its mean squared distance. The shift is one of
    the values, which keeps the digits of a small variance about a large mean.
    """
    units = block.shape[1] // 2 if paired else block.shape[1]
    for k in range(len(block)):
        shift, one, other = block[k, 0], block[k, :units], block[k, block.shape[1] - units :]
        su = sv = suu = suv = svv = 0.0
        for r in range(units):
            x, y = one[r] - shift, other[r] - shift
            u, v = 0.5 * (x + y), 0.5 * (x * x + y * y)
            su, sv, suu, suv, svv = su + u, sv + v, suu + u * u, suv + u * v, svv + v * v
        sums[k, 0], sums[k, 1], sums[k, 2] = shift, su, sv
        sums[k, 3], sums[k, 4], sums[k, 5] = suu, suv, svv


@compiled
def _merge(sums: Array, more: Array, n: int) -> None:
    """Add the sums of ``n`` more units, moved to the same shift: u + d, and v + 2du + dd."""
    for k in range(len(sums)):
        d, u, v, uu, uv, vv = more[k]
        d -= sums[k, 0]
        sums[k, 1] += u + n * d
        sums[k, 2] += v + d * (2 * u + n * d)
        sums[k, 3] += uu + d * (2 * u + n * d)
        sums[k, 4] += uv + d * (2 * uu + v + d * (3 * u + n * d))
        sums[k, 5] += vv + d * (4 * uv + d * (4 * uu + 2 * v + d * (4 * u + n * d)))


@compiled
def _count(block: Array, edges: Array, counts: Array) -> None:
    """Count each value under the first of the sorted ``edges`` that it does not exceed."""
    for k in range(len(block)):
        for value in block[k]:
            place, span = 0, len(edges)
            while span > 1:
                place += span // 2 * (edges[place + span // 2 - 1] < value)
                span -= span // 2
            counts[k, place + (edges[place] < value)] += 1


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
