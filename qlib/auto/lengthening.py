"""Running a random method for longer, until its interval is narrow enough."""

import math
from collections.abc import Callable
from typing import Any

from qlib.auto import Asker


def growth(spread: float, aim: float) -> float:
    """How many times the effort takes a half-width from ``spread`` to safely below ``aim``."""
    return max(1.25 * (spread / aim) ** 2, 1.5)


def lengthened(
    question: Asker,
    result: Any,
    effort: str,
    most: float,
    spread: Callable[[Any], float],
    aim: float,
) -> Any:
    """``result``, or that of the same seed with more of the option ``effort``, up to ``most``.

    It goes on until ``spread(result)`` is at most ``aim``. An effort that the user chose is kept.
    """
    while effort not in question.options and spread(result) > aim:
        done = result.details[effort]
        more = min(done * growth(spread(result), aim), most)
        if more < 1.5 * done:
            break
        if effort == "particles":  # they come in powers of two
            more = 2 ** math.ceil(math.log2(more))
        result = question.ask(result.method, seed=result.seed, **{effort: math.ceil(more)})
    return result
