"""How the stations of a network feed one another, as the approximations see it: at mean rates."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from qlib.checks import Array
from qlib.markov import ode
from qlib.models import Model, chances_of, places_of


class Feeding:
    """The traffic equations of ``model`` at one moment.

    One who goes straight back to the same station changes no number, and is taken never to have
    left. Of those who are served the share ``leaving`` do leave, and go ``onward``. Of those who
    give up or are turned away the share ``quitting`` do, and ``retry``.
    """

    def __init__(self, model: Model) -> None:
        (self.leaving, self.onward), (self.quitting, self.retry) = map(_away, chances_of(model))
        self.linked = bool(self.onward.any() or self.retry.any())
        can_fill = [each.capacity < math.inf for each in places_of(model)]
        self._overflows = self.retry[can_fill].any()
        onward, retry = self.onward.T, self.retry.T
        self._into: Any = onward, retry
        if len(can_fill) > 50:
            self._into = sparse.csr_array(onward), sparse.csr_array(retry)

    def inflows(
        self, outside: Any, served: Any, gave_up: Any, lost: Callable[[Array], Any]
    ) -> Array:
        """The rate into each station. From those, ``lost`` gives how fast each turns away."""
        onward, retry = self._into
        rates = sure = outside + onward @ served + retry @ gave_up
        for _ in range(1000 * self._overflows):
            before, rates = rates, sure + retry @ lost(rates)
            if np.abs(rates - before).max() <= 1e-13 * rates.max():
                break
        return rates


def _away(chances: Array) -> tuple[Array, Array]:
    """Each station's chance of not going back to itself, and where one then goes."""
    away = 1 - chances.diagonal()
    return away, (chances - np.diag(chances.diagonal())) / np.maximum(away, 1e-300)[:, None]


def rates_of(span: ode.Span, time: float) -> list[float]:
    """The rate of each exponential law of ``span``, or 0 for one that is left out."""
    known = {id(None): 0.0}  # many stations may share a law
    for part in span.parts:
        if id(part) not in known:
            known[id(part)] = max(part(time).item(1), 0.0)
    return [known[id(part)] for part in span.parts]
