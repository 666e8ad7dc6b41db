"""The states of a queue, within a window of them.

A state is the number waiting, the number in service, and how those are spread over the phases of
service (a row of ``servers.occupancies``). The number in service is kept apart from the number
waiting because it exceeds the servers after a shift ends.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlib.markov import servers as pool
from qlib.markov.chains import Integers, StateList, repeats


@dataclass(frozen=True)
class StateWindow:
    """The states with between so many in service and so many waiting, ends included.

    They are listed by the number waiting, then the number in service, then the row, so that the
    generator is banded. Nobody waits while a server is free.
    """

    servers: int | float
    phases: int
    busy_range: tuple[int, int]
    waiting_range: tuple[int, int]

    @classmethod
    def of_levels(cls, servers: float, phases: int, fewest: int, most: int) -> "StateWindow":
        """The states with from ``fewest`` to ``most`` present, under fixed servers."""
        low = int(min(fewest, servers))
        high = int(min(most, servers))
        return cls(servers, phases, (low, high), (fewest - low, most - high))

    @property
    def numbers(self) -> range:
        """From the fewest present to the most."""
        (low, high), (few, many) = self.busy_range, self.waiting_range
        return range(low + few, high + many + 1)

    def covers(self, other: "StateWindow") -> bool:
        """Whether every state of ``other`` is here too."""
        pairs = (self.busy_range, other.busy_range), (self.waiting_range, other.waiting_range)
        inside = all(mine[0] <= theirs[0] and theirs[1] <= mine[1] for mine, theirs in pairs)
        return inside and self.servers == other.servers

    @cached_property
    def size(self) -> int:
        """The number of states. Nothing is allocated to find it."""
        (low, high), (few, many) = self.busy_range, self.waiting_range
        all_busy = int(min(max(self.servers, low), high + 1))
        # The ways to have fewer than n in service are those to spread n - 1 over one more phase.
        fewer = [math.comb(n - 1 + self.phases, self.phases) for n in (low, all_busy, high + 1)]
        return fewer[2] - fewer[0] + (many - few) * (fewer[2] - fewer[1])

    def queues(self, busy: Integers) -> tuple[Integers, Integers]:
        """Each position in ``busy``, once for each number waiting that can go with it."""
        (low, high), (few, many) = self.busy_range, self.waiting_range
        inside = (low <= busy) & (busy <= high)
        which, rank = repeats(np.where(busy < self.servers, 1, many - few + 1) * inside)
        return which, few + rank

    @cached_property
    def pools(self) -> tuple[Integers, Integers, Integers, Integers]:
        """Every way for the servers to be busy, also with one fewer than the window has.

        Returns the number in service, the row, the count in each phase, and for each phase the
        row that is reached when one more service starts there.
        """
        levels = np.arange(max(self.busy_range[0] - 1, 0), self.busy_range[1] + 1)
        if self.phases == 1:
            return levels, 0 * levels, levels[:, None], 0 * levels[:, None]
        counts = [pool.occupancies(busy, self.phases) for busy in levels.tolist()]
        more = [pool.with_one_more(busy, self.phases) for busy in levels.tolist()]
        level, row = repeats(np.array([len(each) for each in counts]))
        return levels[level], row, np.concatenate(counts), np.concatenate(more)

    @cached_property
    def states(self) -> StateList:
        """The number waiting, the number in service and the row of every state."""
        busy, row, _, _ = self.pools
        which, waiting = self.queues(busy)
        return StateList([waiting, busy[which], row[which]])
