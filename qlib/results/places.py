"""Results with a column for each station or class: putting columns together, and taking one out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qlib import checks
from qlib.checks import Array
from qlib.errors import ModelError
from qlib.results.answers import Answers, Counts, Estimate


def side_by_side(parts: Sequence[Any], **given: Any) -> Any:
    """One result from those of each place. What is ``given`` is added, or replaces a field."""
    first = parts[0]
    axis = np.ndim(first.mean_number)
    fields: dict[str, Any] = dict.fromkeys(type(first).measures)
    for name in first.measures:
        fields[name] = np.stack([getattr(each, name) for each in parts], axis)
    answers = _SideBySide(parts, axis)
    fields |= {"time": first.time} if axis else {"_pmf": answers.pmf}
    return type(first)(method=first.method, _answers=answers, **fields | given)


def column(result: Any, place: int | str) -> Any:
    """The result for one of the places of ``result``, as if it were a queue."""
    names = list(result.names)
    i: Any = names.index(place) if isinstance(place, str) and place in names else place
    if not checks.is_number(i) or i not in range(len(names)):
        known = ", ".join(map(repr, names)) or "none, because it is of one queue"
        raise ModelError(f"This result has no {result._noun} {place!r}. It has {known}.")
    axis = np.ndim(result.mean_number) - 1
    take = partial(np.take, indices=int(i), axis=axis)
    fields: dict[str, Any] = dict.fromkeys(type(result).measures)
    fields |= {name: take(getattr(result, name)) for name in result.measures}
    answers = _Column(result, take)
    fields |= {"time": result.time} if axis else {"_pmf": answers.pmf}
    return type(result)(
        half_width={k: take(result.half_width[k]) for k in result.measures if result.half_width},
        _answers=answers,
        **{k: getattr(result, k) for k in ("method", "variant", "seed", "details", "_infinite")},
        **fields,
    )


class _Relay(Answers):
    """Answers that put each question to other results."""

    def relay(self, name: str, *arguments: Any) -> Any:
        raise NotImplementedError

    def field(self, name: str) -> Any:
        return self.relay("_field", name)

    def variance_number(self) -> Any:
        return self.field("variance_number")

    def pmf(self, n: Counts) -> Any:
        return self.relay("pmf", n)

    def quantile(self, p: Array) -> Any:
        return self.relay("quantile", p)

    def service_level(self, within: float, patient: bool) -> Any:
        return self.relay("service_level", within, patient)

    def wait_quantile(self, p: Array) -> Any:
        return self.relay("wait_quantile", p)


@dataclass
class _SideBySide(_Relay):
    parts: Sequence[Any]
    axis: int

    def relay(self, name: str, *arguments: Any) -> Array:
        found = [getattr(each, name)(*arguments) for each in self.parts]
        return np.stack([getattr(each, "value", each) for each in found], self.axis)


@dataclass
class _Column(_Relay):
    whole: Any
    take: Any

    def relay(self, name: str, *arguments: Any) -> Any:
        own = name == "_field" or (name == "pmf" and hasattr(self.whole, "_pmf"))
        found = getattr(self.whole if own else self.whole._answers, name)(*arguments)
        return Estimate(*map(self.take, found)) if isinstance(found, Estimate) else self.take(found)

    def by_interval(self, edges: Array, within: float | None, patient: bool) -> dict[str, Any]:
        found = self.whole._answers.by_interval(edges, within, patient)
        return {name: Estimate(*map(self.take, each)) for name, each in found.items()}
