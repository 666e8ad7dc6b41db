"""The errors and the warning that qlib raises."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


class ModelError(ValueError):
    """An argument is not valid. The message names it, its value and what would work.

    Examples
    --------
    >>> q.Exponential(mean=-1)
    Traceback (most recent call last):
    qlib.errors.ModelError: mean must be a finite number above 0, not -1.
    """


class ZeroRateError(ModelError):
    """A law has the rate 0. For state-dependent arrivals, that means that nobody comes."""


class UnstableError(ModelError):
    """The model has no steady state, because work arrives as fast as it can leave, or faster.

    Examples
    --------
    >>> q.steady_state(q.Queue(q.Poisson(10), q.Exponential(mean=1), servers=8))
    Traceback (most recent call last):
    qlib.errors.UnstableError: ...the load is 1.25...
    """


class UnsupportedError(ModelError):
    """The method does not handle this model or field. The message names those that do.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(1), q.Exponential(mean=1), servers=8)
    >>> q.flow_times(queue, 10, method="closure")
    Traceback (most recent call last):
    qlib.errors.UnsupportedError: ...'simulation'...
    """


class TooLargeError(ModelError):
    """The computation would take too much time or memory, by an estimate made before it starts.

    Examples
    --------
    >>> q.fit_moments(mean=1, scv=1e-9)
    Traceback (most recent call last):
    qlib.errors.TooLargeError: ...1000 phases...
    """


class ConvergenceError(RuntimeError):
    """An iteration failed. The model may be sound, and another method may solve it.

    Examples
    --------
    >>> issubclass(q.ConvergenceError, q.ModelError)
    False
    """


class ApproximationWarning(UserWarning):
    """The answer may be poorer than it looks. The message says why, and what to do.

    A law was replaced by a fit, say, or a method is outside its range, or an interval may miss.

    Examples
    --------
    To stop on such a doubt, make the warning an error:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", q.ApproximationWarning)
    """


def warn_approximation(message: str) -> None:
    """Issue an ``ApproximationWarning`` that points at the user's line, however deep the call."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "qlib":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ApproximationWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages of ``warn_approximation``, for work whose answer may be set aside."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)
