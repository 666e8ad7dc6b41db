"""Independent replications: cut into batches, run anywhere, and gathered in a fixed order."""

import operator
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from qlib import checks
from qlib.errors import ModelError
from qlib.sampling.streams import BLOCK, Batch

T = TypeVar("T")

#: Seconds after which a run shows its progress.
SECONDS_BEFORE_BAR = 2.0
#: The limits of one simulation. A core takes about an hour over that many services.
MAX_REPLICATIONS, MAX_SERVICES, MAX_WORKERS = 10**9, 10**11, 4096
MAX_INITIAL = 10**7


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
        checks.size("This simulation", count, MAX_REPLICATIONS, "replications", "Ask for fewer.")
        workers = checks.whole("workers", workers)
        checks.size("This simulation", workers, MAX_WORKERS, "workers", "Use one for each core.")
        return cls(checks.seed(seed), count, workers, executor, bool(antithetic), progress)

    def check_work(self, services: float, remedy: str, initial: int = 0) -> None:
        """Refuse replications of so many ``services`` each, if together they would take hours."""
        checks.size("This simulation", initial, MAX_INITIAL, "initial customers", remedy)
        what = f"A simulation of {self.count:,} replications"
        checks.size(what, self.count * services, MAX_SERVICES, "services", remedy)

    @property
    def units(self) -> int:
        """The number of independent observations: replications, or antithetic pairs."""
        return self.count // 2 if self.antithetic else self.count

    def total(self, task: Callable[[Batch], T], size: int) -> T:
        """The sum of the results of ``run``."""
        return reduce(operator.iadd, self.run(task, size))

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
            # With small blocks, threads would keep meeting at the interpreter's lock.
            block = BLOCK if self.workers == 1 else 7 * BLOCK
            return Batch(self.seed, index, held, self.antithetic, stop, block=block)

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
