"""What the simulators need to know of a model's laws."""

import math
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.distributions import PhaseType, Poisson, StateDependent, TimeVarying, Trace
from qlib.errors import ModelError
from qlib.models import Model, places_of
from qlib.sampling.rates import Rates


def is_timed(law: Any) -> bool:
    """Whether the rates of ``law`` change with time."""
    return isinstance(law, TimeVarying) or (isinstance(law, Poisson) and law.varies)


def is_poisson(model: Any) -> bool:
    """Whether the arrivals are one Poisson process of constant rate, and come singly."""
    gap = getattr(model, "gap", None)
    return isinstance(gap, PhaseType) and gap.phases == 1


def typical(law: Any) -> float:
    """The mean of ``law``, at time 0 or with one customer present if it changes."""
    if isinstance(law, TimeVarying | StateDependent):
        return law.at(0.0 if isinstance(law, TimeVarying) else 1).mean()
    return law.mean()


def prepared(
    law: Any, model: Model, times: Array | None = None, resolution: float | None = None
) -> Any:
    """``law`` itself, or its ``Rates`` if they change with time."""
    if not is_timed(law):
        return law
    return Rates(law, typical(places_of(model)[0].service) or 1.0, times, resolution)


def expected_arrivals(gap: Any, horizon: float, present: int = 0) -> float:
    """About how many of these ``prepared`` gaps end by ``horizon``, with so many ``present``."""
    if isinstance(gap, Rates):
        return gap.expected(horizon)
    if isinstance(gap, Trace):
        return float(np.searchsorted(np.cumsum(gap.values), horizon, side="right"))
    mean = (gap.gap_at(present, present) if isinstance(gap, StateDependent) else gap).mean()
    return horizon / mean if mean else math.inf


def check_trace(name: str, law: Any, needed: int) -> None:
    """Refuse a ``Trace`` of fewer than ``needed`` values."""
    if isinstance(law, Trace) and law.values.size < needed:
        raise ModelError(
            f"The Trace of {name} holds {law.values.size} values, and at least {needed} are "
            "needed. Ask for fewer customers, or draw from the values with Empirical."
        )
