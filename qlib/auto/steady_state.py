"""What ``auto`` does for the steady state of one queue.

It promises 2% on ``mean_number``, and on any ``p_wait`` above 0.05. The reduced state is used
only where ``benchmarks/reduced_accuracy.py`` finds it well within that.
"""

import math
from contextlib import suppress
from dataclasses import replace

from qlib.auto import Asker
from qlib.auto.lengthening import growth, lengthened
from qlib.distributions import Distribution, PhaseType
from qlib.errors import ConvergenceError, TooLargeError, warn_approximation
from qlib.exact import steady as exact
from qlib.features import features, is_memoryless
from qlib.models import Queue
from qlib.results import SteadyState

#: The promised relative error, which is to be two 95% half-widths of a simulation.
PROMISE = 0.02
#: The most estimated seconds for which the exact method is the first choice.
QUICK_SECONDS = 6.0
#: The most customers that one simulation may take, and roughly how many it does in a second.
MOST_CUSTOMERS, CUSTOMERS_A_SECOND = 1e9, 2.5e7


def choose(question: Asker, model: Queue) -> SteadyState:
    """A formula, else exact if that is quick, the reduced state if it is trusted, or simulation."""
    if question.handles("formula"):
        with suppress(TooLargeError):
            return _by_formula(question, model)
    seconds = math.inf
    if question.handles("exact"):  # the chain of groups has no estimate, and soon refuses if long
        seconds = 0.0 if "batch" in features(model) else exact.estimated_seconds(model)
    if seconds <= QUICK_SECONDS:
        with suppress(TooLargeError, ConvergenceError):
            return question.ask("exact")
        seconds = math.inf
    if question.handles("reduced") and _worth_reducing(model):
        with suppress(TooLargeError, ConvergenceError):
            if is_trusted(model, state := question.ask("reduced")):
                return state
    return _simulate(question, model, seconds)


def _by_formula(question: Asker, model: Queue) -> SteadyState:
    """With unlimited servers only Poisson arrivals have a formula for ``pmf``."""
    state = question.ask("formula")
    if model.servers < math.inf or is_memoryless(model.gap):
        return state
    other = "exact" if question.handles("exact") else "simulation"
    return replace(state, _pmf=question.pmf_by(other))


def is_trusted(model: Queue, reduced: SteadyState) -> bool:
    """Whether the reduced state's answer for a queue of phase types is of a kind known to be good.

    It is exact with exponential service or one server. It is good when hardly anyone waits, and
    when nearly everyone does, the more nearly the longer the tail of the service time.
    """
    service = model.service
    if service.phases == 1 or model.servers == 1:
        return True
    if reduced.p_wait + reduced.p_loss < 0.01 and reduced.mean_queue < 0.005 * reduced.mean_number:
        return _is_roomy(model)
    length_of_tail = service.moment(3) / (3 * service.moment(2) * service.mean())
    return model.capacity == math.inf and (1 - reduced.p_wait) * max(length_of_tail, 1) < 0.15


def _is_roomy(model: Queue) -> bool:
    """Whether the spare servers are twice the standard deviation that any service could cause."""
    offered = model.load * model.servers
    return model.servers - offered > 2 * math.sqrt(offered * max(model.gap.scv(), 1))


def _worth_reducing(model: Queue) -> bool:
    if not (isinstance(model.gap, PhaseType) and isinstance(model.service, PhaseType)):
        return False
    exactly = model.service.phases == 1 or model.servers == 1
    return exactly or _is_roomy(model) or _is_crowded(model)


def _is_crowded(model: Queue) -> bool:
    return model.capacity == math.inf and (1 - model.load) * math.sqrt(model.servers) < 0.6


def _simulate(question: Asker, model: Queue, exact_seconds: float) -> SteadyState:
    """Lengthen the run until it keeps the promise, unless the exact method would finish sooner."""
    try:
        state = question.ask("simulation")
    except TooLargeError:  # it cannot even warm up
        if exact_seconds <= exact.MAX_SECONDS:
            return question.ask("exact")
        if (last_resort := _in_heavy_traffic(question, model)) is None:
            raise
        return last_resort
    replications = state.details["replications"]
    if (spread := _spread(state)) > PROMISE / 2 and "customers" not in question.options:
        wanted = state.details["customers"] * replications * growth(spread, PROMISE / 2)
        if exact_seconds <= min(wanted / CUSTOMERS_A_SECOND, exact.MAX_SECONDS):
            return question.ask("exact")
        if wanted > 10 * MOST_CUSTOMERS:  # no affordable run would come near
            state = _in_heavy_traffic(question, model) or state
        else:
            most = MOST_CUSTOMERS / replications
            state = lengthened(question, state, "customers", most, _spread, PROMISE / 2)
    if state.half_width and _spread(state) > 0.75 * PROMISE:
        _warn(
            f"simulated, and mean_number or p_wait has a 95% half-width of {_spread(state):.1%}. "
            f"Ask for more than customers={state.details['customers']}, or for more replications"
        )
    return state


def _in_heavy_traffic(question: Asker, model: Queue) -> SteadyState | None:
    """The reduced state, with a warning, where simulation is hopeless and nearly everyone waits."""
    steady = all(isinstance(law, Distribution) for law in (model.gap, model.service))
    if question.handles("reduced") and steady:
        with suppress(TooLargeError, ConvergenceError):
            if _is_crowded(model) and (state := question.ask("reduced")).p_wait > 0.95:
                _warn("used the reduced state, because the load is too near 1 to simulate")
                return state
    return None


def _spread(state: SteadyState) -> float:
    """The largest half-width of a promised field, as a share of it."""
    names = ["mean_number"] + ["p_wait"] * (state.p_wait + state.half_width["p_wait"] > 0.05)
    return max(state.half_width[name] / (getattr(state, name) or 1.0) for name in names)


def _warn(reason: str) -> None:
    warn_approximation(f"method='auto' cannot promise {PROMISE:.0%} here: it {reason}.")
