"""The whole distribution of each flow time, worked out on a finer lattice when it is asked for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qlib.checks import Array
from qlib.lattice.grid import Lattice, add, added_variance
from qlib.lattice.walk import Walk
from qlib.markov.flows import repeat_last


@dataclass(frozen=True, eq=False)
class LatticeLaws:
    """The ``cdf`` and ``quantile`` of a result. ``walk`` ends where the queue settles."""

    walk: Walk
    customers: int
    largest_mean: float

    def cdf(self, times: Array) -> Array:
        """Customers by times."""
        values, known = np.zeros((self.walk.customers, times.size)), -1.0
        for walk, horizon in self._walks():
            if (new := (times > known) & (times <= horizon)).any():
                for n, (x, p) in enumerate(flow_curves(walk)):
                    values[n, new] = np.interp(times[new] * (1 + 1e-12), x, p, left=0)
            if (known := horizon) >= times.max():
                break
        order = np.argsort(times)
        values[:, order] = np.maximum.accumulate(values[:, order], axis=1)
        return repeat_last(values, self.customers)

    def quantile(self, levels: Array) -> Array:
        """Customers by probabilities."""
        values = np.full((self.walk.customers, levels.size), np.inf)
        for walk, horizon in self._walks():
            for row, (x, p) in zip(values, flow_curves(walk), strict=True):
                i = np.searchsorted(p, levels - 1e-12).clip(1, p.size - 1)
                share = ((levels - p[i - 1]) / np.maximum(p[i] - p[i - 1], 1e-300)).clip(0, 1)
                found = x[i - 1] + share * (x[i] - x[i - 1])
                new = np.isinf(row) & (found <= horizon)
                row[new] = found[new]
            if np.isfinite(values).all():
                break
        return repeat_last(values, self.customers)

    def _walks(self) -> Iterator[tuple[Walk, float]]:
        """Lattices, each with the time up to which it holds. A heavy tail takes ever wider ones."""
        walk, drain = self.walk, busy_for_good(self.walk)
        horizon = max(drain, 2 * self.largest_mean)
        if walk.cut < math.inf:
            walk = replace(walk, cut=drain + horizon)
        fine_enough = min(walk.spread, walk.service.law.mean()) / 128
        while walk.spacing > fine_enough and not walk.sharp:
            finer = replace(walk, spacing=walk.spacing / 2)
            if finer.seconds(walk.customers) > (3 if walk.cut == math.inf else 1):
                break
            walk = finer
        walk.check_cost(walk.customers)
        while walk.cut < walk.service.x[-1]:
            yield walk, horizon
            horizon *= 8
            walk = replace(walk, spacing=4 * walk.spacing, cut=drain + horizon)
            if walk.seconds(walk.customers) > 1:
                walk = replace(walk, spacing=2 * walk.spacing)
        yield replace(walk, cut=math.inf), math.inf


def flow_curves(walk: Walk) -> Iterator[tuple[Array, Array]]:
    """For each customer, the corners ``(x, p)`` of the cdf of the flow time."""
    h, service = walk.spacing, walk.one_service[0]
    first_sharp = added_variance(walk.service, h, walk.cut) <= 1e-9 * h**2
    own_x, own_p = walk.service.x.copy(), walk.service.p
    own_x[:-1] -= np.spacing(own_x[:-1]) * (np.diff(own_x) == 0)  # a jump needs two times
    for n, (wait, _) in enumerate(walk.waits()):
        if walk.sharp or (first_sharp and n == 0):
            flow = add(wait, service)
            yield np.repeat(flow.points, 2), np.repeat(_running(flow.mass), 2)[1:-1]
            continue
        # Each mass stands for the cell around its point, except at 0. That holds the chance of no
        # wait, which meets the service's own cdf, and half a cell.
        mass = wait.mass.copy()
        at_zero = mass[0] if wait.start == 0 else 0.0
        half_cell = min(at_zero, mass[1:2].sum() / 2)
        mass[0] -= at_zero
        rest = add(Lattice(h, wait.start, mass), service)
        borders = h * (np.arange(rest.start, rest.stop + 1) - 0.5)
        x = np.union1d(borders[1:], own_x) if at_zero else borders
        p = np.interp(x, borders, _running(rest.mass))
        p += (at_zero - half_cell) * np.interp(x, own_x, own_p)
        p += half_cell * np.interp(x - h / 4, own_x, own_p)
        yield x.clip(own_x[0]), p


def busy_for_good(walk: Walk) -> float:
    """So much work that the server will all but surely stay busy until the last arrival."""
    gap, n = walk.gap.law, walk.customers
    return 1.5 * n * gap.mean() + gap.quantile(1 - 1e-4 / n)


def _running(mass: Array) -> Array:
    """Partial sums from 0, kept from falling where the FFT's rounding left a negative mass."""
    return np.maximum.accumulate(np.cumsum(np.r_[0, mass]))
