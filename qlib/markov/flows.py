"""What the methods of ``flow_times`` share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.distributions import Distribution
from qlib.results import FlowTimes


def without_waiting(method: str, service: Distribution, customers: int, **fields: Any) -> FlowTimes:
    """The answer when no customer can wait: every flow time is one service."""
    return FlowTimes(
        method=method,
        mean=np.full(customers, service.mean()),
        variance=np.full(customers, service.variance()),
        _cdf=partial(_for_each, service.cdf, customers),
        _quantile=partial(_for_each, service.quantile, customers),
        **fields,
    )


def repeat_last(values: Array, customers: int) -> Array:
    """One row for each customer, from the rows of those who came before the queue settled."""
    return values[np.minimum(np.arange(customers), len(values) - 1)]


def _for_each(function: Callable[[Array], Array], customers: int, points: Array) -> Array:
    return np.tile(function(points), (customers, 1))
