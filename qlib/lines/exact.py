"""A line as one Markov chain: its steady state and its greatest throughput (chapter 13)."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from qlib import checks
from qlib.checks import Array
from qlib.distributions import PhaseType, as_phase_type
from qlib.errors import ModelError, UnstableError, UnsupportedError
from qlib.features import FEATURES, features
from qlib.lines.chain import LineChain, reachable
from qlib.lines.marginals import admission, marginal
from qlib.markov import qbd, sparse_chain
from qlib.markov.marginals import line_state
from qlib.models import Line, Station
from qlib.results import LineState
from qlib.stability import check_load

#: The most states of a finite chain, and the most for each length of an unlimited first queue.
MAX_STATES, MAX_LEVEL = 1_000_000, 1_500

#: The count at which a chain cuts an unlimited first queue. It stands for "this many or more".
CUT = 2

#: An approximation that finds an unlimited queue empty less often than this checks stability.
NEAR_LIMIT = 0.2


def steady_state(line: Line) -> LineState:
    """The exact steady state of a line of single phase-type servers."""
    laws = [line.gap, *(each.service for each in line.stations)]
    return solve_line(line, [reachable(law) for law in laws], "exact")


def refusal(line: Line) -> str | None:
    """What the methods of this family cannot handle, beyond their rows of the table."""
    unlimited = any(each.capacity == math.inf for each in line.stations[1:])
    return "unlimited capacity after the first station" if unlimited else None


def is_plain(line: Line) -> bool:
    """Whether ``line`` is of the kind that this chain is for."""
    return set(features(line)) <= {"capacity"} and not refusal(line)


def solve_line(line: Line, laws: Sequence[PhaseType], method: str) -> LineState:
    """Solve the chain of the whole line, with ``laws`` for its gaps and services."""
    chain = whole_chain(line, laws)
    unlimited = line.stations[0].capacity == math.inf
    remedy = "Use method='windows' with a small width, 'decomposition' or 'simulation'."
    _check_effort(line, chain, unlimited, remedy)
    levels = None
    if unlimited:
        try:
            p, levels = solve_unlimited(chain, chain.inflows())
        except UnstableError:
            _check_rate(line, _saturated(laws[1:], chain.capacities))
            raise
    else:
        p = solve_finite(chain)
    stations = [marginal(chain, p, i, levels) for i in range(1, len(laws))]
    details = {"states": level_size(chain) if unlimited else chain.size}
    return line_state(line, stations, *admission(line, chain, p), method=method, details=details)


def max_throughput(line: Line) -> float:
    """The most that a line can deliver: its throughput when the first station always has work.

    A line with an unlimited first queue is stable just when the arrival rate is below this.
    The answer is exact, and does not depend on the arrivals or on the first capacity.

    Parameters
    ----------
    line
        A ``Line`` of single servers with phase-type service and manufacturing blocking.
        An unlimited station cuts it into parts, and the slowest part sets the pace.

    Examples
    --------
    >>> machine = q.Station(q.Exponential(mean=1), capacity=1)
    >>> round(q.max_throughput(q.Line(q.Poisson(1), [machine] * 3)), 7)
    0.5641026
    """
    if not isinstance(line, Line):
        raise ModelError(f"line must be a Line, not {checks.shown(line)}.")
    instead = (
        "Give the first station a finite capacity and far more arrivals than it can serve, "
        "and read the throughput from steady_state with method='simulation', or from a transient."
    )
    found = features(Line(PhaseType([1], [[-1]]), line.stations, line.blocking))
    if missing := [FEATURES[each] for each in found if each != "capacity"]:
        raise UnsupportedError(f"max_throughput does not handle {' or '.join(missing)}. {instead}")
    laws = [reachable(each.service) for each in line.stations]
    capacities = [each.capacity for each in line.stations]
    cuts = [0, *(i for i in range(1, len(laws)) if capacities[i] == math.inf), len(laws)]
    parts = [_saturated(laws[a:b], capacities[a:b]) for a, b in pairwise(cuts)]
    for part in parts:
        _check_effort(line, part, False, instead)
    return min(map(_saturated_rate, parts))


def check_blocking(line: Line, budget: float = 0.05) -> None:
    """Raise ``UnstableError`` if some run of stations is proved too slow for the arrivals.

    No line is faster than a part of it, so silence proves stability only if the whole line is
    small enough to solve. The runs tried share a ``budget`` of ``effort``.
    """
    stations = line.stations
    if stations[0].capacity < math.inf:
        return
    runs = _runs(stations, budget)
    if runs and len(runs[0].laws) < len(stations):
        runs = _runs(stations, budget / 5)
    # The slowest-looking runs come first, in case the budget does not stretch to them all.
    for chain in sorted(dict.fromkeys(runs), key=_slowness, reverse=True):
        if (budget := budget - effort(chain)) < 0:
            return
        _check_rate(line, _saturated([*map(reachable, chain.laws)], [0, *chain.capacities]))


def fitted_services(line: Line, method: str) -> list[PhaseType]:
    """Each station's service as a phase type. ``method`` warns of any that it had to fit."""
    return [
        reachable(as_phase_type(each.service, f"station {i}'s service", method))
        for i, each in enumerate(line.stations)
    ]


def whole_chain(line: Line, laws: Sequence[PhaseType]) -> LineChain:
    """The chain of ``line``, with an unlimited first queue cut at ``CUT``."""
    return LineChain(laws, [CUT if s.capacity == math.inf else s.capacity for s in line.stations])


def line_effort(line: Line) -> float:
    """The ``effort`` of the exact steady state of ``line``."""
    laws = [line.gap, *(each.service for each in line.stations)]
    return effort(whole_chain(line, laws), line.stations[0].capacity == math.inf)


def effort(chain: LineChain, unlimited: bool = False) -> float:
    """The estimated cost of solving ``chain``, where 1 is the limit: some tens of seconds."""
    if chain.size > 1000 * MAX_STATES:
        return math.inf
    if unlimited:
        return (level_size(chain) / MAX_LEVEL) ** 3
    entries = chain.size * _moves_per_state(chain) / 12
    return max(chain.size, entries, min(_elimination(chain), _iteration(chain))) / MAX_STATES


def level_size(chain: LineChain) -> int:
    """The number of states for each positive count at the first station."""
    shorter = (chain.capacities[0] - 1, *chain.capacities[1:])
    return chain.size - LineChain(chain.laws, shorter, chain.source_waits, chain.end_blocks).size


def solve_finite(chain: LineChain) -> Array:
    """The probability of each state, by whichever solver should be quicker."""
    if chain.size < 1000 or _elimination(chain) < _iteration(chain):
        return sparse_chain.solve_directly(chain.inflows())
    return sparse_chain.solve_iteratively(chain.inflows())


def solve_unlimited(chain: LineChain, inflows: sparse.csr_array) -> tuple[Array, qbd.Stationary]:
    """The probability of each state and of each level, where the level is the first count.

    Level 1 shows the rates up and within a level, and level 2 those down, that repeat for ever.
    """
    empty, one, two = level_blocks(chain, inflows)
    levels = qbd.solve([empty, one], qbd.Level(two.down, one.local, one.up))
    return np.concatenate([*levels.levels, levels.beyond()[0]]), levels


def level_blocks(chain: LineChain, inflows: sparse.csr_array) -> list[qbd.Level]:
    """The rates out of each level of a chain that is cut at ``CUT``."""
    return list(qbd.split(inflows.T, chain.states[0][:, 1], range(CUT + 1)))


def _check_effort(line: Line, chain: LineChain, unlimited: bool, remedy: str) -> None:
    what = f"The chain of {line.kendall}"
    if unlimited:
        checks.size(what, level_size(chain), MAX_LEVEL, "states for each length of queue", remedy)
    else:
        checks.size(what, chain.size, MAX_STATES, "states", remedy)
        checks.size(what, effort(chain) * MAX_STATES, MAX_STATES, "states' worth of work", remedy)


def _moves_per_state(chain: LineChain) -> float:
    """About how many transitions leave a state. A finish starts up to two services."""
    starts = [int(np.count_nonzero(law.alpha)) for law in chain.laws]
    moves = [np.count_nonzero(law.generator > 0) / law.phases for law in chain.laws]
    return sum(moves) + sum(a * (1 + b) / 2 for a, b in pairwise([*starts, 1]))


def _elimination(chain: LineChain) -> float:
    """The cost of elimination, in states. It grows with the narrowest cut through the chain."""
    narrowest = chain.size / max(chain.capacities, default=1)
    return chain.size * (0.2 + narrowest / 200 + (narrowest / 300) ** 2)


def _iteration(chain: LineChain) -> float:
    """The cost of iteration, in states. Probability must spread along the longest queue."""
    return chain.size * (0.5 + max(chain.capacities, default=1) / 50)


def _saturated(laws: Sequence[PhaseType], capacities: Sequence[int]) -> LineChain:
    """The chain in which the first station is the source."""
    return LineChain(tuple(laws), tuple(capacities[1:]), source_waits=True)


def _runs(stations: Sequence[Station], most: float) -> list[LineChain]:
    """The longest runs of single phase-type servers whose ``effort`` is at most ``most``."""
    runs, stop = [], 0
    for start in range(len(stations)):
        longest, stop = None, max(stop, start + 2)
        while stop <= len(stations):
            run = stations[start:stop]
            plain = all(isinstance(each.service, PhaseType) and each.servers == 1 for each in run)
            if not plain or any(each.capacity == math.inf for each in run[1:]):
                break
            chain = _saturated([each.service for each in run], [each.capacity for each in run])
            if effort(chain) > most:
                break
            longest, stop = chain, stop + 1
        if longest:
            runs.append(longest)
    return runs


def _saturated_rate(chain: LineChain) -> float:
    if not chain.capacities:
        return 1 / chain.laws[0].mean()
    return float(solve_finite(chain) @ chain.finishing(0))


def _slowness(chain: LineChain) -> float:
    return float(np.mean([law.mean() ** 3 for law in chain.laws]))


def _check_rate(line: Line, saturated: LineChain) -> None:
    check_load(line, 1 / line.gap.mean(), _saturated_rate(saturated), "with blocking, ")
