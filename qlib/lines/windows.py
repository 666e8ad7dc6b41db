"""A line as overlapping windows of a few stations, each solved as a Markov chain (chapter 13).

The idea is Brandwajn and Jow's. Neighbouring windows share all but one station each. What a
window cannot see, it takes from its neighbour, as rates that depend on the state that they share.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from qlib import checks
from qlib.distributions import Exponential, PhaseType, as_phase_type
from qlib.errors import ConvergenceError, TooLargeError
from qlib.lines import exact
from qlib.lines.chain import LineChain, reachable
from qlib.lines.marginals import admission, marginal
from qlib.lines.settling import settle
from qlib.lines.window import Window
from qlib.markov.marginals import line_state
from qlib.models import Line
from qlib.results import LineState

refusal = exact.refusal

#: The most states of all windows together, and of a level of a window with an unlimited queue.
MAX_STATES, MAX_LEVEL = 1_000_000, 1_000


def steady_state(line: Line, *, width: int | None = None) -> LineState:
    """The steady state of a line by windows of ``width`` stations: 3, or 2 if 3 is too large.

    A window as wide as the line gives the exact answer.

    References
    ----------
    Brandwajn and Jow (1988), for the idea of overlapping windows.
    """
    if width is not None:
        width = checks.whole("width", width, minimum=2)
    gap = reachable(as_phase_type(line.gap, "arrival", "windows"))
    laws = [gap, *exact.fitted_services(line, "windows")]
    if width is None:
        with suppress(TooLargeError):
            return _solve(line, laws, 3)
    return _solve(line, laws, width or 2)


def _solve(line: Line, laws: Sequence[PhaseType], width: int) -> LineState:
    chains = window_chains(exact.whole_chain(line, laws), width)
    if len(chains) == 1:
        state = exact.solve_line(line, laws, "windows")
        return replace(state, iterations=1, details={"width": width, **state.details})
    what = f"At width {width}, method='windows' on {line.kendall}"
    remedy = f"Use {'a smaller width, or ' * (width > 2)}method='decomposition' or 'simulation'."
    checks.size(what, sum(chain.size for chain in chains), MAX_STATES, "states", remedy)
    if unlimited := line.stations[0].capacity == math.inf:
        level = exact.level_size(chains[0])
        checks.size(what, level, MAX_LEVEL, "states for each length of queue", remedy)
    windows = [Window(chain, unlimited and not i) for i, chain in enumerate(chains)]
    return _result(line, windows, settle(windows))


def window_chains(whole: LineChain, width: int) -> list[LineChain]:
    """The chain of each run of ``width`` stations. All but the first have a stand-in source."""
    last = max(len(whole.capacities) - width, 0)
    stand_in = Exponential(rate=1)
    return [
        LineChain(
            [stand_in if i else whole.laws[0], *whole.laws[i + 1 : i + 1 + width]],
            whole.capacities[i : i + width],
            source_waits=i > 0,
            end_blocks=i < last,
        )
        for i in range(last + 1)
    ]


def _result(line: Line, windows: Sequence[Window], sweeps: int) -> LineState:
    first = windows[0]
    width = len(windows[0].chain.capacities)
    if first.unlimited and (
        first.levels is None or first.levels.levels[0].sum() < exact.NEAR_LIMIT
    ):
        exact.check_blocking(line)
        if first.levels is None:
            raise ConvergenceError(
                f"method='windows' failed: it estimates that {line.kendall} can deliver only "
                f"{first.p @ first.departures():.4g}, against an arrival rate of "
                f"{1 / line.gap.mean():.4g}. That is an approximation, so the line may still be "
                "stable. Try a larger width, or method='simulation'."
            )
    stations = []
    for i in range(len(line.stations)):
        # Each station is read from the window that has it nearest the middle.
        start = min(max(i - width // 2, 0), len(windows) - 1)
        window = windows[start]
        stations.append(marginal(window.chain, window.p, 1 + i - start, window.levels))
    flow = admission(line, first.chain, first.p)
    details = {"width": width, "states": sum(each.p.size for each in windows)}
    return line_state(line, stations, *flow, method="windows", iterations=sweeps, details=details)
