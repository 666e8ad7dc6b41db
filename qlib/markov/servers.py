"""A pool of identical phase-type servers, described by how many are in each phase.

A state is a row of counts, one for each phase, that sum to the number of busy servers. The
matrices here give the rates between such states, in the order of ``occupancies``.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qlib.checks import Array

Counts = NDArray[np.int64]


def state_count(busy: int, phases: int) -> int:
    """The number of ways to spread ``busy`` servers over the phases."""
    return math.comb(busy + phases - 1, busy)


@lru_cache(maxsize=1024)
def occupancies(busy: int, phases: int) -> Counts:
    """Every state, one a row, in decreasing lexicographic order."""
    states, left = np.zeros((1, 0), dtype=np.int64), np.array([busy])
    for _ in range(phases - 1):
        parent = np.repeat(np.arange(left.size), left + 1)
        later = np.arange(parent.size) - np.searchsorted(parent, parent)
        states, left = np.column_stack([states[parent], left[parent] - later]), later
    states = np.column_stack([states, left])
    states.flags.writeable = False
    return states


@lru_cache(maxsize=1024)
def with_one_more(busy: int, phases: int) -> Counts:
    """For each state and phase, the row of the state that has one more server in that phase."""
    # A state's row is the sum over i of state_count(later[i] - 1, phases - i), where later[i]
    # counts the servers in phases after i. A server added to phase j raises later[i] for i < j.
    later = busy - np.cumsum(occupancies(busy, phases), axis=1)[:, :-1]
    rise = np.array(
        [[state_count(n, phases - 1 - i) for i in range(phases - 1)] for n in range(busy + 1)],
        dtype=np.int64,
    )
    steps = np.column_stack([np.arange(len(later)), rise[later, np.arange(phases - 1)]])
    return np.cumsum(steps, axis=1)


def starts(busy: int, alpha: Array) -> sparse.csr_array:
    """Probabilities from ``busy`` to ``busy + 1`` servers, as a service starts by ``alpha``."""
    target = with_one_more(busy, alpha.size)
    source = np.arange(len(target))[:, None]
    return _matrix(alpha, source, target, (len(target), state_count(busy + 1, alpha.size)))


def completions(busy: int, exit_rates: Array) -> sparse.csr_array:
    """Rates from ``busy`` to ``busy - 1`` servers, as a service finishes."""
    phases = exit_rates.size
    source = with_one_more(busy - 1, phases)
    rates = (occupancies(busy - 1, phases) + 1) * exit_rates
    target = np.arange(len(source))[:, None]
    return _matrix(rates, source, target, (state_count(busy, phases), len(source)))


def phase_moves(busy: int, generator: Array) -> sparse.csr_array:
    """The sub-generator of ``busy`` servers: its rows lack the rates of ``completions``."""
    if busy == 0:
        return sparse.csr_array((1, 1))
    phases = len(generator)
    before, after = np.nonzero(generator)
    rows = with_one_more(busy - 1, phases)
    rates = (occupancies(busy - 1, phases)[:, before] + 1) * generator[before, after]
    return _matrix(rates, rows[:, before], rows[:, after], (state_count(busy, phases),) * 2)


def _matrix(
    values: Array, source: Counts, target: Counts, shape: tuple[int, ...]
) -> sparse.csr_array:
    data, rows, columns = np.broadcast_arrays(values, source, target)
    used = data != 0
    return sparse.csr_array((data[used], (rows[used], columns[used])), shape=shape)
