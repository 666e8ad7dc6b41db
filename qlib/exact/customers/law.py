"""The whole distribution of each customer's flow time, worked out when it is first asked for.

Uniformisation lets the chain move only at the ticks of a fast Poisson clock. A flow time is then
a whole number of ticks, and its law is a table that serves every time and every quantile.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType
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

        rows = np.arange(self.mean.size)
        values = np.zeros((self.mean.size, levels.size))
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
        states = moves.shape[0] + self.service.phases
        rows = self.mean.size
        work = min(ticks, 3 * rate * longest_wait) * states * (rows + 100)
        if ticks * max(rows, 200) < MAX_TABLE and work < 1e12:
            from qlib.markov.uniformisation import at_times, staying  # moments need no Numba

            own = sparse.csr_array(self.service.generator)
            serving = staying(own, rate, self.service.alpha[None], TAIL / 100)[0]
            table = add_service([staying(moves, rate, p, TAIL) for p in self._laws(chain)], serving)
            return partial(at_times, table, rate)
        what = f"Finding the exact distributions over {ticks:.2g} steps"
        remedy = "Ask for fewer customers, or use method='simulation'."
        checks.size(what, states * max(rows, 5000), MAX_TABLE, "numbers in memory", remedy)
        laws = np.concatenate(list(self._laws(chain)))
        return StiffSurvival(moves, self.service, laws, 100 * ticks / rate)

    def _laws(self, chain: EmbeddedChain) -> Iterator[Array]:
        """The chance of each waiting state on admission, for as many customers as fit at once."""
        laws = itertools.islice(arrival_states(chain, self.gap, self.initial), self.mean.size)
        block = max(1, MAX_TABLE // chain.level.size)
        while some := [p[chain.waiting] for p in itertools.islice(laws, block)]:
            yield np.array(some)


def add_service(waits: list[Array], serving: Array) -> Array:
    """From the chances of still waiting and of still being served, those of still being present."""
    length = serving.size + max(table.shape[1] for table in waits)
    size = scipy.fft.next_fast_len(length, real=True)
    ends = scipy.fft.rfft(-np.diff(serving, prepend=1.0, append=0.0), size)
    # P(W + S > k) is P(S > k) plus the sum over j of P(S = j) P(W > k - j).
    tables = [scipy.fft.irfft(scipy.fft.rfft(table, size) * ends, size) for table in waits]
    present = np.vstack(tables)[:, : length + 1]
    present[:, : serving.size] += serving
    present[:, -1] = 0
    return present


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
