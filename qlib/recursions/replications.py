"""Independent replications: cut into batches, run anywhere, and gathered in a fixed order."""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError
from qlib.recursions.streams import Batch

T = TypeVar("T")

#: Seconds after which a run shows its progress.
SECONDS_BEFORE_BAR = 2.0


@dataclass(frozen=True)
class Replications:
    """The options that every simulation shares. ``checked`` makes one from a user's values."""

    seed: int
    count: int
    workers: int = 1
    executor: Any = None
    antithetic: bool = False
    progress: bool | None = None

    @classmethod
    def checked(
        cls,
        seed: checks.Seed,
        replications: int,
        workers: int = 1,
        executor: Any = None,
        antithetic: bool = False,
        progress: bool | None = None,
        *,
        fewest: int = 2,
    ) -> "Replications":
        """Check the options. There must be ``fewest`` replications, or as many antithetic pairs."""
        for name, value in (("antithetic", antithetic), ("progress", progress)):
            if value is not None and not isinstance(value, bool | np.bool_):
                raise ModelError(f"{name} must be True or False, not {checks.shown(value)}.")
        count = checks.whole("replications", replications, minimum=fewest * (1 + bool(antithetic)))
        if antithetic and count % 2:
            raise ModelError(f"replications must be even to form antithetic pairs, not {count}.")
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise ModelError(
                "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(), "
                f"not {checks.shown(executor)}."
            )
        workers = checks.whole("workers", workers)
        return cls(checks.seed(seed), count, workers, executor, bool(antithetic), progress)

    @property
    def units(self) -> int:
        """The number of independent observations: replications, or antithetic pairs."""
        return self.count // 2 if self.antithetic else self.count

    def run(self, task: Callable[[Batch], T], size: int) -> Iterator[T]:
        """``task(batch)`` for each batch of ``size`` replications, in order.

        The answer depends on ``size`` but not on who does the work. For an executor of other
        processes, ``task`` must be picklable.
        """
        size += size % 2 if self.antithetic else 0
        batches = -(-self.count // size)
        local = self.executor is None or isinstance(self.executor, ThreadPoolExecutor)
        stop = threading.Event() if local else None

        def batch(index: int) -> Batch:
            held = min(size, self.count - index * size)
            return Batch(self.seed, index, held, self.antithetic, stop)

        with ExitStack() as stack:
            bar = stack.enter_context(closing(_Progress(self.count, self.progress)))
            if self.executor is None and min(self.workers, batches) == 1:
                results: Iterator[T] = (task(batch(index)) for index in range(batches))
            else:
                pool = self.executor
                if pool is None:
                    pool = stack.enter_context(ThreadPoolExecutor(self.workers))
                # Waking a thread or another process can take milliseconds, so work goes in parcels.
                step = 1 if local else min(1 + batches // 64, 32)
                if self.executor is None and size >= 100:  # a batch of few replications may be long
                    rounds = -(-batches // (16 * self.workers))
                    step = -(-batches // (rounds * self.workers))
                parcels = (
                    [batch(index) for index in range(first, min(first + step, batches))]
                    for first in range(0, batches, step)
                )
                ahead = 2 * self.workers if self.executor is None else 128
                results = stack.enter_context(closing(_in_order(pool, task, parcels, ahead)))
            if stop is not None:
                stack.callback(stop.set)
            for index, result in enumerate(results):
                yield result
                bar.reach(min((index + 1) * size, self.count))


def half_width(variance: Any, units: int) -> Any:
    """The 95% half-width of the average of ``units`` observations with this sample variance."""
    student = scipy.special.stdtrit(max(units - 1, 1), 0.975)
    return student * np.sqrt(np.maximum(variance, 0.0) / units)


def ratio(top: Array, bottom: Array) -> tuple[Any, Any]:
    """The ratio of two totals over independent replications, and its 95% half-width.

    The average of each replication's own ratio would keep a bias however many there were.
    """
    bottom = bottom.reshape(-1, *[1] * (top.ndim - 1))
    value = top.sum(axis=0) / bottom.sum()
    misses = (top - value * bottom) / bottom.mean()
    width = half_width(misses.var(axis=0, ddof=1), len(top))
    return (value, width) if top.ndim > 1 else (float(value), float(width))


def added(first: Array, second: Array) -> Array:
    """The sum of two tables by number present, their last axis, which may differ in length."""
    total = np.zeros((*first.shape[:-1], max(first.shape[-1], second.shape[-1])))
    for each in (first, second):
        total[..., : each.shape[-1]] += each
    return total


def share_of_time(time_with: Array, n: Any) -> Array:
    """The ``pmf`` at the counts ``n``, from the time spent with each number present."""
    size, total = time_with.shape[-1], time_with.sum(axis=-1, keepdims=True)
    return time_with[..., np.minimum(n, size - 1)] * (n < size) / total


def _each(task: Callable[[Batch], T], parcel: list[Batch]) -> list[T]:
    return [task(batch) for batch in parcel]


def _in_order(pool: Any, task: Any, parcels: Iterator[list[Batch]], ahead: int) -> Any:
    """The results, with at most ``ahead`` parcels under way. Closing it cancels those."""
    pending: deque[Any] = deque()
    try:
        for parcel in parcels:
            pending.append(pool.submit(_each, task, parcel))
            if len(pending) >= ahead:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


class _Progress:
    """A bar that appears once a run proves long, if someone is there to see it."""

    def __init__(self, total: int, wanted: bool | None) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if wanted is None:
            delay = SECONDS_BEFORE_BAR if watched and not os.environ.get("QLIB_STATIC") else np.inf
        else:
            delay = 0.0 if wanted else np.inf
        self.total, self.due = total, time.monotonic() + delay
        self.bar: Any = None

    def reach(self, done: int) -> None:
        if self.bar is not None:
            self.bar.update(done - self.bar.n)
        elif time.monotonic() >= self.due:
            from tqdm.auto import tqdm

            self.bar = tqdm(total=self.total, initial=done, unit=" replications", leave=False)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
