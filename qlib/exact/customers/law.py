"""The whole distribution of each customer's flow time, worked out when it is first asked for.

Uniformisation lets the chain move only at the ticks of a fast Poisson clock. A flow time is then
a whole number of ticks, and its law is a table that serves every time and every quantile.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from qlib.checks import Array
from qlib.distributions import PhaseType
from qlib.errors import TooLargeError
from qlib.exact.customers.chain import EmbeddedChain, arrival_states
from qlib.markov.flows import repeat_last

#: The most numbers in one array.
MAX_TABLE = 5 * 10**7
#: The chance of a longer flow time at which a table ends.
TAIL = 1e-14


@dataclass(frozen=True, eq=False)
class ExactFlowLaw:
    """The ``cdf`` and ``quantile`` of a result. It keeps the recipe for the chain, not the chain.

    ``mean`` and ``variance`` have one entry for each customer until the queue settles.
    """

    build: Callable[[], EmbeddedChain]
    gap: PhaseType
    service: PhaseType
    initial: int
    mean: Array
    variance: Array
    customers: int

    def cdf(self, times: Array) -> Array:
        """Customers by times."""
        rows = np.arange(self.mean.size)
        columns = [1 - self.survival(np.array([time]), rows) for time in times]
        return repeat_last(np.column_stack(columns), self.customers)

    def quantile(self, levels: Array) -> Array:
        """Customers by probabilities."""
        from scipy.optimize.elementwise import find_root

        rows, values = np.arange(self.mean.size), np.zeros((self.mean.size, levels.size))
        for i in np.flatnonzero(levels):
            beyond = 1 - levels[i]
            high = self.mean + np.sqrt(self.variance / beyond)  # Cantelli's inequality
            values[:, i] = find_root(
                lambda t, n, beyond=beyond: self.survival(t, n.astype(int)) - beyond,
                (np.zeros_like(high), high),
                args=(rows,),
                tolerances={"xrtol": 1e-12, "fatol": 1e-16},
            ).x
        return repeat_last(values, self.customers)

    @cached_property
    def survival(self) -> Callable[[Array, Any], Array]:
        """From times and customers, counted from 0, to the chance of a longer flow time."""
        chain = self.build()
        moves = chain.moves[chain.waiting][:, chain.waiting]
        rate = -min(moves.diagonal().min(initial=0), self.service.generator.diagonal().min())
        slowest = np.linalg.solve(-self.service.generator, np.ones(self.service.phases)).max()
        longest_wait = (self.mean + 12 * np.sqrt(self.variance)).max()
        ticks = rate * (longest_wait + 35 * slowest)
        states, rows = moves.shape[0] + self.service.phases, self.mean.size
        work = min(ticks, 3 * rate * longest_wait) * states * (rows + 100)
        if ticks * max(rows, 200) < MAX_TABLE and work < 1e12:
            tables = [wait_ticks(moves, rate, laws) for laws in self._laws(chain)]
            return TickSurvival(rate, add_service(tables, self.service, rate))
        if states * max(rows, 5000) < MAX_TABLE:
            laws = np.concatenate(list(self._laws(chain)))
            return StiffSurvival(moves, self.service, laws, 100 * ticks / rate)
        raise TooLargeError(
            f"The exact distributions need {ticks:.2g} steps through {states:,} states for each "
            f"of {rows:,} customers. Ask for fewer customers, or use method='simulation'."
        )

    def _laws(self, chain: EmbeddedChain) -> Iterator[Array]:
        """The chance of each waiting state on admission, for as many customers as fit at once."""
        laws = itertools.islice(arrival_states(chain, self.gap, self.initial), self.mean.size)
        block = max(1, MAX_TABLE // chain.level.size)
        while some := [p[chain.waiting] for p in itertools.islice(laws, block)]:
            yield np.array(some)


def wait_ticks(moves: sparse.csr_array, rate: float, laws: Array) -> Array:
    """The chance of still waiting after 0, 1, 2, ... ticks, for each row of ``laws``."""
    jump = sparse.eye_array(moves.shape[0], format="csr") + moves / rate
    alive, recent = np.ones(moves.shape[0]), np.empty((32, moves.shape[0]))
    parts: list[Array] = []
    while not parts or parts[-1][:, -1].max() > TAIL:
        for row in recent:
            row[:], alive = alive, jump @ alive
        alive[alive < 1e-100] = 0
        parts.append(laws @ recent.T)
    return np.hstack(parts)


def add_service(waits: list[Array], service: PhaseType, rate: float) -> Array:
    """From tables of the chance of still waiting to one of the chance of still being present."""
    jump = np.eye(service.phases) + service.generator / rate
    phases = service.alpha[None, :]
    while phases[-1].sum() > TAIL:
        phases, jump = np.vstack([phases, phases @ jump]), jump @ jump
    serving = phases.sum(axis=1)
    serving = serving[serving > TAIL / 100]
    length = serving.size + max(table.shape[1] for table in waits)
    size = scipy.fft.next_fast_len(length, real=True)
    ends = scipy.fft.rfft(-np.diff(serving, prepend=1.0, append=0.0), size)
    # P(W + S > k) is P(S > k) plus the sum over j of P(S = j) P(W > k - j).
    tables = [scipy.fft.irfft(scipy.fft.rfft(table, size) * ends, size) for table in waits]
    present = np.vstack(tables)[:, : length + 1]
    present[:, : serving.size] += serving
    present[:, -1] = 0
    return present


@dataclass(frozen=True, eq=False)
class TickSurvival:
    """Survival functions as Poisson mixtures of a table: customers by ticks."""

    rate: float
    table: Array

    def __call__(self, times: Array, rows: Any) -> Array:
        last = self.table.shape[1] - 1
        mean = np.clip(times, 1e-300 / self.rate, (2 * last + 200) / self.rate)[:, None] * self.rate
        reach = int(9 * math.sqrt(mean.max())) + 20
        ticks = np.maximum(mean.astype(int) - reach, 0) + np.arange(2 * reach)
        # Ratios of neighbouring terms keep the digits that a difference of factorials would lose.
        logs = np.cumsum(np.log(mean / np.maximum(ticks, 1)), axis=1)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        values = self.table[rows[:, None], np.minimum(ticks, last)]
        return (values * weights).sum(axis=1) / weights.sum(axis=1)


class StiffSurvival:
    """Survival functions by an implicit solver, for rates too far apart to share one clock."""

    def __init__(self, moves: sparse.csr_array, service: PhaseType, laws: Array, end: float):
        starts = sparse.csr_array(np.outer(-moves.sum(axis=1).clip(max=0), service.alpha))
        whole = sparse.block_array([[moves, starts], [None, sparse.csr_array(service.generator)]])
        whole = whole.tocsc() * end
        self.laws = np.hstack([laws, np.outer(1 - laws.sum(axis=1), service.alpha)])
        self.end = end
        self.alive = scipy.integrate.solve_ivp(
            lambda _, alive: whole @ alive,
            (0, 1),
            np.ones(whole.shape[0]),
            method="Radau",
            jac=whole,
            dense_output=True,
            rtol=1e-9,
            atol=1e-11,
        ).sol

    def __call__(self, times: Array, rows: Any) -> Array:
        alive = self.alive(np.minimum(times, self.end) / self.end)
        return (self.laws[rows] * alive.T).sum(axis=1)
