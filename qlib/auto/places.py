"""``auto`` for the steady state of stations or classes: exact if that is quick, else simulation.

Neither approximation of a line is used. Windows of three stations are usually within 1%, but miss a
station of a long or uneven line by 10% or more, and nothing in their answer shows when.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from qlib.auto import Asker
from qlib.auto.lengthening import lengthened
from qlib.errors import ConvergenceError, TooLargeError, warn_approximation
from qlib.features import features
from qlib.lines import exact
from qlib.models import Line, Model

#: The most ``effort`` that the exact method may take: a few seconds.
QUICK = 0.35

#: Every ``mean_number`` is to be within this share of the truth.
PROMISE = 0.03

#: The 95% half-width that keeps the promise, which is then 3.5 standard errors.
ENOUGH = 0.018

#: The most services that one simulation may take, over all its replications.
MOST_SERVICES = 1e9


def choose(question: Asker, model: Model) -> Any:
    """The steady state, with every station's or class's ``mean_number`` within 3%, or a warning."""
    if question.handles("formula"):
        other = "exact" if question.handles("exact") else "simulation"
        return replace(question.ask("formula"), _pmf=question.pmf_by(other))
    slow = isinstance(model, Line) and exact.is_plain(model) and exact.line_effort(model) > QUICK
    if question.handles("exact") and not slow:
        with suppress(TooLargeError, ConvergenceError):  # unlike rates can stall an iteration
            return question.ask("exact")
    if isinstance(model, Line) and not {"batch", "patience"} & set(features(model)):
        exact.check_blocking(model)
    state = question.ask("simulation")
    most = MOST_SERVICES / (state.details["replications"] * len(state.names))
    state = lengthened(question, state, "customers", most, _spread, ENOUGH)
    if _spread(state) > ENOUGH:
        warn_approximation(
            f"method='auto' simulated, and one mean_number has a 95% half-width of "
            f"{_spread(state):.1%}, too wide to promise {PROMISE:.0%}. Ask for more than "
            f"customers={state.details['customers']} or for more replications."
        )
    return state


def _spread(state: Any) -> float:
    """The largest half-width of ``mean_number``, as a share of it."""
    used = state.mean_number > 0
    return float(np.max(state.half_width["mean_number"][used] / state.mean_number[used], initial=0))
