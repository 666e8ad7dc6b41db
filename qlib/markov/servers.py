"""A pool of identical phase-type servers, described by how many are in each phase.

A state is a row of counts, one for each phase, that sum to the number of busy servers.
"""

import math
from functools import lru_cache

import numpy as np

from qlib.markov.chains import Integers, repeats


def state_count(busy: int, phases: int) -> int:
    """The number of ways to spread ``busy`` servers over the phases."""
    return math.comb(busy + phases - 1, busy)


@lru_cache(maxsize=1024)
def occupancies(busy: int, phases: int) -> Integers:
    """Every state, one a row, in decreasing lexicographic order."""
    states = np.zeros((1, 0), dtype=np.int64)
    left = np.array([busy])
    for _ in range(phases - 1):
        parent, later = repeats(left + 1)
        states = np.column_stack([states[parent], left[parent] - later])
        left = later
    states = np.column_stack([states, left])
    states.flags.writeable = False
    return states


@lru_cache(maxsize=1024)
def with_one_more(busy: int, phases: int) -> Integers:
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
