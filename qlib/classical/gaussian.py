"""``transient(method="gaussian")``: mean and variance, closed by a normal law (chapter 10)."""

import math
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.classical import moments
from qlib.classical.feeding import Feeding
from qlib.classical.moments import Rates, drift
from qlib.features import not_exponential
from qlib.markov.cycles import in_cycles
from qlib.models import OpenNetwork, Queue, places_of
from qlib.results import Transient

refusal = not_exponential


@in_cycles(noise=1e-6)
def transient(
    queue: Queue | OpenNetwork, times: Array, initial: Any, *, resolution: float | None = None
) -> Transient:
    """Follow the mean and the variance of the number present, as if its law were normal.

    Parameters
    ----------
    queue, times, initial, resolution
        As for ``exact``. The ``queue`` may be an ``OpenNetwork``.

    References
    ----------
    Mandelbaum, Massey and Reiman (1998) for the limit that it refines; Ko and Gautam (2013).

    Examples
    --------
    >>> day = q.Poisson(lambda t: 1e5 * (1 + 0.2 * np.sin(t)))
    >>> centre = q.Queue(day, q.Exponential(mean=1), 10**5, patience=q.Exponential(mean=2))
    >>> q.transient(centre, [8, 11], method="gaussian").p_all_busy.round(2)
    array([1., 0.])
    """
    count = len(places_of(queue))
    checks.size("method='gaussian'", count, 300, "stations", "Use 'decomposition' or 'fluid'.")
    return moments.solve("gaussian", [_Gaussian()] * count, queue, times, initial, resolution)


def normal_excess(mean: float, variance: float, level: float) -> tuple[float, float]:
    """E[(X - level)+] and P(X > level), for a normal X.

    Parameters
    ----------
    mean, variance, level
        The moments of X, and the level.

    Examples
    --------
    >>> from qlib.classical import normal_excess
    >>> [round(each, 4) for each in normal_excess(100, 100, level=100)]
    [3.9894, 0.5]
    """
    spread = math.sqrt(max(variance, 1e-12))  # a sure start has none
    z = min((level - mean) / spread, 40)  # the level may be infinite
    above = math.erfc(z / math.sqrt(2)) / 2  # Φ(-z)
    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return spread * (density - z * above), above


def moment_change(m: float, v: float, rates: Rates) -> tuple[float, float]:
    """The rates of change of the mean m and the variance v.

    Parameters
    ----------
    m, v
        The moments of the number present.
    rates
        The rates of arrival, of one service and of one customer's giving up, and the servers.

    Examples
    --------
    >>> from qlib.classical import moment_change
    >>> moment_change(10, 10, rates=(30, 1, 0.5, 1000))
    (20.0, 20.0)
    """
    lam, mu, theta, c = rates
    waiting, p_wait = normal_excess(m, v, c)
    leaving = mu * (m - waiting) + theta * waiting
    slope = mu * (1 - p_wait) + theta * p_wait
    return lam - leaving, lam + leaving - 2 * slope * v


class _Gaussian(moments.Closure):
    """The state is m, o, v, k and w: the means, then the covariances, of two numbers N and O.

    O counts those who were in service when the shift changed, and still are. No service starts
    while O exceeds the servers c, so the number in service is min(N, c) + (O - c)+.
    """

    size = 5

    def busy(self, y: list[float], servers: float) -> float:
        m, o, v, _, w = y
        waiting = normal_excess(m, v, servers)[0] - normal_excess(o, w, servers)[0]
        return m - min(max(waiting, 0.0), m)

    def change(self, y: list[float], rates: Rates) -> tuple[list[float], float, float]:
        m, o, v, k, w = y
        _, mu, theta, c = rates
        busy = self.busy(y, c)
        rising = drift(m, busy, rates)
        plain, dv = moment_change(m, v, rates)
        p_wait, p_over = normal_excess(m, v, c)[1], normal_excess(o, w, c)[1]
        # Someone who is served in overtime, and so does not wait, leaves at the rate μ and not θ.
        dv += plain - rising - 2 * (mu - theta) * p_over * k
        dk = mu * o - (2 * mu - (mu - theta) * p_wait) * k - (mu - theta) * p_over * w
        return [rising, -mu * o, dv, dk, mu * (o - 2 * w)], busy, 0.0

    def new_shift(self, y: list[float], servers: float) -> list[float]:
        """O becomes the number in service, whose moments follow from those of each excess."""
        m, o, v, k, w = y
        c = min(servers, m + 40 * math.sqrt(max(v, 0)) + 1)
        waiting, p_wait = normal_excess(m, v, c)
        over, p_over = normal_excess(o, w, c)
        idle = c - m + waiting
        of_capped = v * (1 - p_wait) - idle * waiting
        of_over = w * p_over + (o - c - over) * over
        variance = max(of_capped + of_over + 2 * over * idle, 0.0)
        return [m, self.busy(y, servers), v, v * (1 - p_wait) + k * p_over, variance]

    def links(
        self, figures: Any, changes: Array, V: Array, rates: list[Rates], feeding: Feeding
    ) -> Array:
        """More at i send more to j, in proportion to a slope. Each move from i to j parts them."""
        (m, _, v, _, _), (_, mu, theta, c) = np.transpose(figures), np.transpose(rates)
        p_wait = np.array([normal_excess(*each)[1] for each in zip(m, v, c, strict=True)])
        busy = np.array([*map(self.busy, figures, c)])

        def sent(served: Array, gave_up: Array) -> Array:
            return served[:, None] * feeding.onward + gave_up[:, None] * feeding.retry

        V = V + np.diag(v - V.diagonal())
        slopes = mu * (1 - p_wait), theta * p_wait
        half = sent(*slopes).T @ V - sent(mu * busy, theta * (m - busy))
        changes[:, 2] += 2 * half.diagonal()
        half -= np.add(*slopes)[:, None] * V
        np.fill_diagonal(half, 0)
        return half + half.T

    def spread(self, path: Array) -> Array:
        return path[:, 2].clip(0)
