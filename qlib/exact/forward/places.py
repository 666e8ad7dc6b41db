"""A transient from the law of each place on its own, however those were found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qlib.checks import Array
from qlib.exact.forward.answers import ExactAnswers
from qlib.exact.forward.snapshot import Snapshot
from qlib.exact.forward.solve import BUDGET, measures
from qlib.exact.forward.waits import Waits
from qlib.features import servers_at
from qlib.models import Lined, Model, PriorityQueue, Queue, labels, places_of
from qlib.results import Transient
from qlib.results.answers import COUNTS
from qlib.results.places import side_by_side


def of_places(
    method: str,
    model: Model,
    times: Array,
    initial: Any,
    marginals: Sequence[Sequence[Snapshot]],
    counts: Callable[[], Array],
    **given: Any,
) -> Transient:
    """The result whose ``marginals`` are by times, by places. What is ``given`` is added to it.

    ``counts()`` gives the served, those who gave up and the lost, in the same arrangement.
    """
    places, shared, parts = places_of(model), _Counts(counts), []
    for i, place in enumerate(places):
        states = [replace(each[i], time=time) for each, time in zip(marginals, times, strict=True)]
        rows = [measures(each, servers_at(place, each.time), place.capacity) for each in states]
        # A wait is that of a queue on its own, unless it can be lengthened from elsewhere.
        blocks = isinstance(model, Lined) and places[(i + 1) % len(places)].capacity < np.inf
        answers = _Place(place.alone(), times, states.copy, BUDGET)
        answers.tallies = shared, i, np.ravel(initial)[i]
        answers.alone = not (blocks or isinstance(model, PriorityQueue))
        fields = dict(zip(Transient.measures, np.transpose(rows), strict=True))
        parts.append(Transient(method=method, time=times, _answers=answers, **fields))
    if isinstance(model, Queue):
        return replace(parts[0], details=given["details"])
    return side_by_side(parts, **given | labels(model))


@dataclass
class _Counts:
    find: Callable[[], Array]

    @cached_property
    def table(self) -> Array:
        return self.find().clip(0)


class _Place(ExactAnswers):
    tallies: tuple[_Counts, int, int]
    alone: bool

    def _waits(self, patient: bool) -> Waits:
        if not self.alone:
            raise NotImplementedError
        return super()._waits(patient)

    @cached_property
    def _counts(self) -> dict[str, Array]:
        """Whoever has gone, or is present and was not at first, has arrived."""
        shared, i, first = self.tallies
        gone = shared.table[:, :, i]
        arrived = gone.sum(axis=0) + self.mean_queue() + self.mean_busy() - first
        return dict(zip(COUNTS, [arrived, *gone], strict=True))
