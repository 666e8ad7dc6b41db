"""Paths and flow times of the queues that the recursions cannot follow, found event by event.

A customer who gives up leaves at that moment: its service starts and ends there, and its flow
time is the time that it waited. So Little's law holds with the rate of admission.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlib.checks import Array
from qlib.errors import ModelError, UnsupportedError
from qlib.features import features
from qlib.models import Line, Queue
from qlib.recursions.events_laws import LEVELS, TIMED, TRACE, fill_epochs, kind_of, typical
from qlib.recursions.events_rates import Rates
from qlib.recursions.events_run import Run, Simulator
from qlib.recursions.streams import Batch


class Path(NamedTuple):
    """One run: an entry for each admitted customer, and the number turned away."""

    arrival: Array
    start: Array
    departure: Array
    abandoned: NDArray[np.bool_]
    lost: int


def needed(model: Any) -> bool:
    """Whether ``model`` is a queue with patience, a schedule of servers, or laws that change."""
    beyond = {"patience", "time", "schedule", "state"}
    return isinstance(model, Queue) and not beyond.isdisjoint(features(model))


def path(queue: Queue, customers: int, seed: int) -> Path:
    """Offer the queue ``customers`` arrivals and no more, and follow them until all have left."""

    def read(run: Run) -> Path:
        state = run.state
        if state["busy"] + state["waiting"] or state["offered"] < customers:
            raise _unfinished(run, state["offered"], customers)
        arrival, start, departure = run.records.log[0, : state["admitted"]].T.copy()
        abandoned = start < 0
        start[abandoned] = departure[abandoned]
        return Path(arrival, start, departure, abandoned, customers - arrival.size)

    return Simulator(queue).complete(Batch(seed), read, logged=customers, offers=customers)


class Flows:
    """The flow times of the first ``customers`` admitted, for one batch after another."""

    def __init__(self, queue: Queue, customers: int, initial: int) -> None:
        self.simulator, self.customers = Simulator(queue), customers
        self._asked = {"logged": customers, "wanted": customers, "initial": initial}
        # Later arrivals matter to earlier ones only if service follows the number present.
        if kind_of(queue.service) != LEVELS:
            self._asked["admits"] = initial + customers

    def __call__(self, batch: Batch) -> Array:
        """Customers by replications."""
        return self.simulator.complete(batch, self._read, **self._asked)

    def _read(self, run: Run) -> Array:
        if run.ended:
            admitted = max(run.state["admitted"] - run.state["initial"], 0)
            raise _unfinished(run, admitted, self.customers)
        log = run.records.log
        return np.ascontiguousarray((log[:, :, 2] - log[:, :, 0]).T)


class Epochs:
    """The times of arrival to a line, when their rate changes with time."""

    def __init__(self, line: Line) -> None:
        if kind_of(line.arrival) != TIMED:
            raise UnsupportedError(f"A Line cannot be simulated with {line.arrival!r} arrivals.")
        self._name = repr(line.arrival)
        self._rates = Rates(line.arrival, typical(line.stations[0].service) or 1.0)

    def draw(self, rng: np.random.Generator, replications: int, n: int) -> Array:
        """Replications by customers. From one ``rng``, a larger ``n`` only extends the rows."""
        out, beginning = np.zeros((replications, n)), rng.bit_generator.state
        while not fill_epochs(table := self._rates.table, rng, out):
            if table.final:
                raise ModelError(
                    f"The arrivals of {self._name} stop for good before customer {n:,} has come. "
                    "Ask for fewer customers."
                )
            self._rates.grow(table)
            rng.bit_generator.state = beginning
        return out


def _unfinished(run: Run, came: int, customers: int) -> ModelError:
    """Why a run has no events left, although customers are still to come or to leave."""
    state = run.state
    if state["busy"]:
        return ModelError("A service never ends: its rate falls to 0 for good.")
    if state["waiting"]:
        return ModelError(
            f"servers is 0 for good from time {run.simulator.shifts[-1, 0]:g}, so a customer who "
            "waits then never leaves. Keep a server on duty, give the customers a patience, or "
            "ask for transient."
        )
    cause = (
        "The Trace of arrivals runs out" if run.arrival.kind == TRACE else "Arrivals stop for good"
    )
    return ModelError(
        f"{cause} after {came:,} customers, and {customers:,} were asked for. Ask for fewer, or "
        "for transient."
    )
