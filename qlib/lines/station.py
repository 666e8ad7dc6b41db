"""One station of a line, solved alone: the steps of Jun and Perros's decomposition (chapter 9).

The steps pass distributions to one another as their first three raw moments.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlib.checks import Array
from qlib.compiled import compiled
from qlib.distributions import Coxian, PhaseType, fit_moments
from qlib.lines import exact
from qlib.lines.chain import LineChain
from qlib.markov import qbd

#: The width of the band in which the three-moment fit gives way to Marie's.
_BLEND = 0.002


@dataclass(frozen=True, eq=False)
class IsolatedStation:
    """A single server with phase-type gaps and service, which turns away whoever finds it full.

    Parameters
    ----------
    offered
        The gaps between arrivals, those who are turned away included.
    service
        The service time. In a line it is the effective one, which includes blocking.
    places
        The capacity. After the first station of a line it includes the extra place.

    Examples
    --------
    >>> from qlib.lines import IsolatedStation
    >>> alone = IsolatedStation(q.Exponential(rate=1), q.Exponential(rate=2), places=2)
    >>> (7 * alone.pmf).round(6), round(7 * alone.p_refused, 6)
    (array([4., 2., 1.]), 1.0)
    """

    offered: PhaseType
    service: PhaseType
    places: int

    @cached_property
    def p(self) -> Array:
        """The share of time in each state: by count, arrival phase and service phase."""
        a, b = self.offered, self.service
        return _solve(
            a.alpha, a.generator, a.exit_rates, b.alpha, b.generator, b.exit_rates, self.places
        )

    @cached_property
    def pmf(self) -> Array:
        """The share of time with each count."""
        return self.p.sum(axis=(1, 2))

    @cached_property
    def seen(self) -> Array:
        """What an arrival finds: the chance of each count and service phase (appendix A.2)."""
        flow = self.offered.exit_rates @ self.p
        return flow / flow.sum()

    @property
    def p_refused(self) -> float:
        """The share of arrivals who find every place taken."""
        return float(self.seen[-1].sum())

    @property
    def blocking(self) -> Array:
        """The chance that an admitted customer takes the last place, by the service phase found."""
        return self.seen[-2] / self.seen[:-1].sum()

    @property
    def left_empty(self) -> Array:
        """The chance that a departure leaves nobody behind, by arrival phase (appendix A.3)."""
        flow = self.p[1:] @ self.service.exit_rates
        return flow[0] / flow.sum()

    def unlimited(self) -> qbd.Stationary:
        """The steady state that the station would have with no limit on its places."""
        chain = LineChain([self.offered, self.service], [exact.CUT])
        return exact.solve_unlimited(chain, chain.inflows())[1]


def moments(law: PhaseType, start: Array | None = None) -> Array:
    """The first three moments of ``law``, or of what remains of it from the phases ``start``."""
    times = np.linalg.inv(-law.generator)
    first = (law.alpha if start is None else start) @ times
    second = first @ times
    return np.array([first.sum(), 2 * second.sum(), 6 * (second @ times).sum()])


def effective_service(service: PhaseType, after: IsolatedStation) -> Array:
    """Three moments of a service together with the blocking that may follow it.

    A customer who takes the extra place of the next station holds the server until the service
    under way there ends (the paper's equations 3.1, 3.4 and 3.10).

    Parameters
    ----------
    service
        The station's own service time.
    after
        The next station, with its extra place.

    Examples
    --------
    >>> from qlib.lines import IsolatedStation, effective_service
    >>> unit = q.Exponential(mean=1)
    >>> effective_service(unit, IsolatedStation(unit, unit, places=2)).round(6)
    array([ 1.5,  4. , 15. ])
    """
    return _sum(moments(service), moments(after.service, after.blocking))


def departure_gaps(station: IsolatedStation, left_empty: Array | None = None) -> Array:
    """Three moments of the time between departures: a service, perhaps after an idle spell.

    These are the paper's equations 3.6 and 3.9.

    Parameters
    ----------
    station
        The station that the customers leave.
    left_empty
        What to use in place of ``station.left_empty``, for a station of unlimited capacity.

    Examples
    --------
    >>> from qlib.lines import IsolatedStation, departure_gaps
    >>> departure_gaps(IsolatedStation(q.Exponential(mean=2), q.Exponential(mean=1), 1)).round(6)
    array([ 3., 14., 90.])
    """
    idle = moments(station.offered, station.left_empty if left_empty is None else left_empty)
    return _sum(moments(station.service), idle)


def offered_gaps(accepted: Array, refused: float) -> Array:
    """Three moments of the gaps that, thinned at random, leave the ``accepted`` ones.

    This is the paper's equation 3.8.

    Parameters
    ----------
    accepted
        Three moments of the gaps between admitted arrivals.
    refused
        The chance that an arrival is turned away.

    Examples
    --------
    A Poisson process of rate 1 is half of one of rate 2:

    >>> from qlib.lines import offered_gaps
    >>> offered_gaps([1, 2, 6], refused=0.5)
    array([0.5 , 0.5 , 0.75])
    """
    (e1, e2, e3), f = accepted, refused
    return (1 - f) * np.array([e1, e2 - 2 * f * e1**2, e3 - 6 * f * e1 * e2 + 6 * f**2 * e1**3])


def fit_coxian(three_moments: Array, most: int = 20) -> PhaseType:
    """The phase type that stands for three moments (the paper's appendix A.1).

    Two phases match all three if the SCV is above 1 and the third is large enough. Otherwise
    Marie's fit matches two. Below an SCV of 0.5, where two phases cannot, a mixed Erlang does.

    Parameters
    ----------
    three_moments
        The first three raw moments.
    most
        The most phases to use. An SCV below ``1 / most`` is raised to that.

    Examples
    --------
    >>> from qlib.lines import fit_coxian
    >>> round(fit_coxian([1, 5, 60]).moment(3), 6)
    60.0
    """
    mean, second, third = map(float, three_moments)
    scv = max(second / mean**2 - 1, 1 / most)
    if scv < 0.5:
        return fit_moments(mean, scv)
    m2, m3 = 1 + scv, third / mean**3
    # A jump from one fit to the other could leave the iteration with no fixed point.
    weight = min(scv - 1, m3 / (1.5 * m2**2) - 1, _BLEND) / _BLEND
    if weight < 1e-6:
        return Coxian([2 / mean, 1 / (scv * mean)], [1 / (2 * scv)])
    m3 = weight * m3 + (1 - weight) * 1.5 * (m2 + 2 * scv**2)
    product = (6 - 3 * m2) / (1.5 * m2**2 - m3)
    total = 1 + product * m2 / 2
    fast = (total + math.sqrt(total**2 - 4 * product)) / 2
    slow = product / fast
    return Coxian([fast / mean, slow / mean], [max(slow * (1 - 1 / fast), 0.0)])


def _sum(x: Array, y: Array) -> Array:
    """Three moments of the sum of two independent times."""
    return x + y + np.array([0, 2 * x[0] * y[0], 3 * (x[1] * y[0] + x[0] * y[1])])


@compiled
def _solve(
    alpha: Array, gap: Array, arrive: Array, beta: Array, service: Array, finish: Array, places: int
) -> Array:
    """The steady state by state reduction, which subtracts nothing and so keeps tiny chances.

    A line needs thousands of these small solutions, hence the compiled loops. An idle server
    holds the phase in which its next service will start. ``band[s, reach + t - s]`` is the rate
    from state s to state t.
    """
    a, b = alpha.size, beta.size
    level, reach, size = a * b, 2 * a * b, (places + 1) * a * b
    band = np.zeros((size, 2 * reach + 1))
    for s in range(size):
        n, j, k = s // level, s % level // b, s % b
        for to in range(a):
            if to != j:
                band[s, reach + (to - j) * b] += gap[j, to]
            band[s, reach + (n < places) * level + (to - j) * b] += arrive[j] * alpha[to]
        for to in range(b if n else 0):
            if to != k:
                band[s, reach + to - k] += service[k, to]
            band[s, reach - level + to - k] += finish[k] * beta[to]
    first = 0
    for s in range(size - 1, -1, -1):
        low, down = max(s - reach, 0), 0.0
        for t in range(low, s):
            down += band[s, reach + t - s]
        if down == 0:  # the states before this one are never entered
            first = s
            break
        for r in range(low, s):
            share = band[r, reach + s - r] = band[r, reach + s - r] / down
            if share > 0:
                for t in range(low, s):
                    band[r, reach + t - r] += share * band[s, reach + t - s]
    p = np.zeros(size)
    p[first] = total = 1.0
    for s in range(first + 1, size):
        for r in range(max(s - reach, 0), s):
            p[s] += p[r] * band[r, reach + s - r]
        total += p[s]
        if total > 1e100 or s == size - 1:
            while first < s and p[first] == 0:
                first += 1
            for r in range(first, s + 1):
                p[r] /= total
            total = 1.0
    return p.reshape(places + 1, a, b)
