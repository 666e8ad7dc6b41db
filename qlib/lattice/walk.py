"""Lindley's recursion ``W' = max(W + S - G, 0)`` on one lattice, from customer to customer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.distributions.tables import CdfTable
from qlib.lattice import grid
from qlib.lattice.grid import Lattice, add, added_variance, discretise, positive_part
from qlib.markov.flows import repeat_last


@dataclass(frozen=True, eq=False)
class Walk:
    """The waits of ``customers`` on a lattice of one ``spacing``.

    A service longer than ``cut`` does not go on the lattice. It keeps the server busy until the
    last customer has come, so the waits after it are plain sums, and three numbers carry them:
    their probability and two moments. That is how a heavy tail fits on a finite lattice.
    """

    gap: CdfTable
    service: CdfTable
    customers: int
    initial: int
    spacing: float
    cut: float = math.inf
    _steps: dict[int, Lattice] = field(default_factory=dict, init=False)

    def waits(self) -> Iterator[tuple[Lattice, Array]]:
        """For each customer, the law of the wait, and the moments of its part off the lattice."""
        wait, beyond = self._backlog()
        for _ in range(self.customers):
            yield wait, beyond
            if self.cut < math.inf:
                beyond = _sum(self._joined((wait, beyond), self.one_service), self._minus_gap)
            wait = positive_part(add(wait, self._step(wait)))

    def moments(self) -> tuple[Array, int]:
        """Rows of the mean and variance of each flow time, and how many differ from the last."""
        own = np.array([self.service.law.mean(), self.service.law.variance()])
        rows: list[Array] = []
        for n, (wait, beyond) in enumerate(self.waits(), start=1):
            origin = wait.start * self.spacing
            raw = wait.moments(origin) + _sum(beyond, np.array([1, -origin, origin**2]))
            mean, square = raw[1:] / raw[0]
            rows.append(own + np.array([origin + mean, square - mean**2]))
            left = self.customers - n
            if n % 16 or not left:
                continue
            to_come = np.abs(rows[-1] - rows[-2]) * min(left, 10 * n)
            if wait.start == 0 and (to_come <= 1e-6 * rows[-1]).all():
                return repeat_last(np.array(rows), self.customers), n
            if self._never_idle(wait):
                each = [self.drift, own[1] + self.gap.variance()]
                rows.extend(rows[-1] + np.outer(np.arange(1, left + 1), each))
                break
        return np.array(rows), self.customers

    @cached_property
    def one_service(self) -> tuple[Lattice, Array]:
        """A service on the lattice, and the moments of its part beyond ``cut``."""
        law = discretise(self.service, self.spacing, self.cut)
        if self.cut == math.inf:
            return law, np.zeros(3)
        beyond = grid.moments_beyond(self.service, law.points[-1])
        law.mass[-1] -= beyond[0]
        return law, beyond

    @cached_property
    def blur(self) -> float:
        """The variance that the lattice adds to a step. The error is close to a multiple of it."""
        of_gap = added_variance(self.gap, self.spacing, self.gap.x[0] + 2**17 * self.spacing)
        return added_variance(self.service, self.spacing, self.cut) + of_gap

    @property
    def sharp(self) -> bool:
        """Whether every gap and service falls on a point, so that the lattice is exact."""
        return self.blur <= 1e-9 * self.spacing**2

    @property
    def drift(self) -> float:
        """The mean of a service less a gap."""
        return self.service.law.mean() - self.gap.law.mean()

    @cached_property
    def spread(self) -> float:
        """About the standard deviation of a service less a gap, with rare huge gaps cut short."""
        gaps = self.gap.variance(1000 * self.gap.law.mean())
        return math.sqrt(self.service.law.variance() + gaps)

    def seconds(self, steps: float | None = None) -> float:
        """A rough estimate of the time for ``steps``: by default, those that ``moments`` takes."""
        steps, points = self._extent(steps)
        return steps * (3e-8 * points + 1e-4) if points < grid.MAX_POINTS else math.inf

    def check_cost(self, steps: float | None = None) -> None:
        """Refuse a walk that would take too much memory or time."""
        what = "A lattice fine enough for this queue"
        checks.size(what, self._extent(steps)[1], grid.MAX_POINTS, "points", grid.REMEDY)
        checks.size(what, self.seconds(steps), 60, "seconds", grid.REMEDY)

    def _extent(self, steps: float | None) -> tuple[float, float]:
        """About how many steps there are, and how many points each has."""
        own = self.service.law.variance() ** 0.5
        relax = self.spread**2 / max(self.drift**2, 1e-18 * self.spread**2)
        drain = self.initial * self.service.law.mean() / -self.drift if self.drift < 0 else 0
        if steps is None:
            steps = 80 * relax if self.drift > 0 else 25 * relax + drain
            steps = self.customers if self.cut < math.inf else min(self.customers, steps + 32)
        width = 14 * self.spread * math.sqrt(steps)
        if self.drift < 0:
            stationary = 15 * self.spread * (self.spread / -self.drift + min(steps, drain) ** 0.5)
            width = min(width / 2, stationary, steps * min(self.cut, self.service.x[-1]))
            width = min(width, 50 * self.service.x[-1] * relax)
        width += 14 * own * math.sqrt(self.initial)
        width += 2 * (min(self.cut, self.service.x[-1]) - self.service.x[0])
        width += min(np.ptp(self.gap.x), 2 * width + self.initial * self.service.law.mean())
        return steps, width / self.spacing

    def _backlog(self) -> tuple[Lattice, Array]:
        """The sum of ``initial`` services, by repeated doubling."""
        total = Lattice(self.spacing, 0, np.ones(1)), np.zeros(3)
        for bit in f"{self.initial:b}":
            total = positive_part(add(total[0], total[0])), self._joined(total, total)
            if bit == "1":
                one = self.one_service
                total = positive_part(add(total[0], one[0])), self._joined(total, one)
        return total

    @staticmethod
    def _joined(first: tuple[Lattice, Array], second: tuple[Lattice, Array]) -> Array:
        """The moments of the part of a sum in which either term is off the lattice."""
        whole = second[0].moments() + second[1]
        return _sum(first[1], whole) + _sum(first[0].moments(), second[1])

    @cached_property
    def _minus_gap(self) -> Array:
        return (-discretise(self.gap, self.spacing, self.cut)).moments()

    def _step(self, wait: Lattice) -> Lattice:
        """The law of a service less a gap. All gaps that outlast the work count as one."""
        service = self.one_service[0]
        longest = min(wait.stop + service.stop, math.ceil(self.gap.x[-1] / self.spacing))
        reach = 1 << longest.bit_length()
        if reach not in self._steps:
            gap = discretise(self.gap, self.spacing, reach * self.spacing)
            self._steps[reach] = add(service, -gap)
        return self._steps[reach]

    def _never_idle(self, wait: Lattice) -> bool:
        """Whether Lundberg's inequality puts the chance of ever being idle again below 1e-10."""
        if self.drift <= 0 or wait.start * self.spacing <= self.gap.x[-1]:
            return False
        step = self._step(wait)
        tilt = np.exp(-23 * np.arange(step.start, step.stop) / wait.start)
        return bool(step.mass @ tilt <= step.mass.sum())


def _sum(a: Array, b: Array) -> Array:
    """Moments 0, 1 and 2 of a sum of two independent terms, from those of the terms."""
    return np.array(
        [a[0] * b[0], a[1] * b[0] + a[0] * b[1], a[2] * b[0] + 2 * a[1] * b[1] + a[0] * b[2]]
    )
