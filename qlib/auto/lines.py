"""``auto`` for the steady state of a line or a network: exact if that is quick, else simulation.

Neither approximation is used. Windows of three stations are usually within 1%, but miss a station
of a long or uneven line by 10% or more, and nothing in their answer shows when.
"""

import numpy as np

from qlib.auto import Asker
from qlib.auto.lengthening import lengthened
from qlib.errors import ConvergenceError, warn_approximation
from qlib.lines import exact
from qlib.models import ClosedLine, Line, Network
from qlib.results import LineState

#: The most ``effort`` that the exact method may take: a few seconds.
QUICK = 0.35

#: Every ``mean_number`` is to be within this share of the truth.
PROMISE = 0.03

#: The 95% half-width that keeps the promise, which is then 3.5 standard errors.
ENOUGH = 0.018

#: The most services that one simulation may take, over all its replications.
MOST_SERVICES = 1e9


def choose(question: Asker, model: Line | ClosedLine | Network) -> LineState:
    """The steady state, with every station's ``mean_number`` within 3%, or a warning."""
    if isinstance(model, Line):
        if question.handles("exact") and exact.line_effort(model) <= QUICK:
            try:
                return question.ask("exact")
            except ConvergenceError:  # rates so unlike that the iteration stalls
                pass
        exact.check_blocking(model)
    state = question.ask("simulation")
    most = MOST_SERVICES / (state.details["replications"] * state.station.size)
    state = lengthened(question, state, "customers", most, _spread, ENOUGH)
    if _spread(state) > ENOUGH:
        warn_approximation(
            f"method='auto' simulated, and a station's mean_number has a 95% half-width of "
            f"{_spread(state):.1%}, too wide to promise {PROMISE:.0%}. Ask for more than "
            f"customers={state.details['customers']} or for more replications."
        )
    return state


def _spread(state: LineState) -> float:
    """The largest half-width of ``mean_number``, as a share of it."""
    used = state.mean_number > 0
    return float(np.max(state.half_width["mean_number"][used] / state.mean_number[used], initial=0))
