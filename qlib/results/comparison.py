"""Several answers to one question, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qlib import checks
from qlib.errors import ModelError
from qlib.results.base import Result, Tabled
from qlib.results.steady import LineState
from qlib.results.transients import Transient

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabled):
    """What ``compare`` returns.

    Attributes
    ----------
    results : tuple
        The results that are judged.
    reference : Result
        The result that they are judged against.
    errors : DataFrame
        Errors in percent, with a row for each result and a column for each field.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(0.5), q.Exponential(mean=1))
    >>> closure = q.flow_times(queue, 20, method="closure")
    >>> list(q.compare(closure, reference=closure).errors.columns)
    ['mean', 'variance']
    """

    results: tuple[Result, ...]
    reference: Result
    errors: "pd.DataFrame"

    _max_rows, _format = None, "{:.3f}"

    def plot(self, ax: "Axes | None" = None, field: str | None = None) -> "Axes":
        """Draw ``field`` of the reference and of every result on ``ax``, and return the axes."""
        ax = self.reference.plot(ax, field)
        seen = [self.reference.label]
        for result, label in zip(self.results, self.errors.index, strict=True):
            repeats = seen.count(result.label)
            dashes = {"linestyle": (0, (repeats, 1.5))} if repeats else {}
            result.plot(ax, field, label=label, **dashes)
            seen.append(result.label)
        return ax

    def _title(self) -> str:
        return f"Errors in percent against {self.reference.label}"

    def _table(self) -> "pd.DataFrame":
        return self.errors.rename_axis(None)


def compare(*results: Result, reference: Result, fields: Sequence[str] | None = None) -> Comparison:
    """Measure answers to one question against a reference, and draw them together.

    Errors are in percent. For ``FlowTimes`` and ``LineState`` they are the mean of the absolute
    relative errors over customers or stations. For ``Transient`` they are the largest error over
    time, divided by the reference's peak, at the worst station or class. Where the reference is 0,
    any other value is 100% off.

    Parameters
    ----------
    results
        One or more results of the same kind, for the same customers, times or stations.
    reference
        The result to trust: an exact one, or a long simulation.
    fields
        The fields to judge. By default, those that every result has without further work.

    Examples
    --------
    >>> queue = q.Queue(q.Poisson(0.5), q.fit_moments(mean=1.8, scv=4))
    >>> closure = q.flow_times(queue, 200, method="closure")
    >>> exact = q.flow_times(queue, 200, method="exact")
    >>> bool(q.compare(closure, reference=exact).errors.loc["closure (refined)", "mean"] < 1)
    True
    """
    import pandas as pd

    if not results:
        raise ModelError("compare needs at least one result beside the reference.")
    labels: list[str] = []
    for position, result in enumerate(results):
        _check_alike(result, reference)
        earlier = sum(each.label == result.label for each in results[:position])
        labels.append(f"{result.label} {earlier + 1}" if earlier else result.label)
    if fields is None:
        everyone = (*results, reference)
        fields = [name for name in reference.measures if all(name in r.measures for r in everyone)]
    known = type(reference).measures | reference.further
    listed = [fields] if isinstance(fields, str) else fields
    names = [checks.choice("Each field", name, known) for name in listed]
    rows = [{name: _error(each, reference, name) for name in names} for each in results]
    return Comparison(results, reference, pd.DataFrame(rows, pd.Index(labels, name="method")))


def _check_alike(result: object, reference: object) -> None:
    for each in (result, reference):
        if not isinstance(each, Result):
            raise ModelError(f"compare takes the results of questions, not {checks.shown(each)}.")
    if type(result) is not type(reference):
        raise ModelError(
            f"A {type(result).__name__} cannot be compared with a {type(reference).__name__}: "
            "they answer different questions."
        )
    some, others = (len(getattr(each, "names", ())) for each in (result, reference))
    if some != others and not isinstance(result, LineState):
        raise ModelError(
            f"Results must cover the same stations or classes to be compared, but one has {some}, "
            f"and the reference has {others}. To take one out, use result.of(0)."
        )
    if index := getattr(result, "_index", None):
        ours, theirs = getattr(result, index), getattr(reference, index)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
            raise ModelError(
                f"Results must cover the same {index}s to be compared, but one has {ours.size}, "
                f"up to {ours[-1]:g}, and the reference has {theirs.size}, up to {theirs[-1]:g}."
            )


def _error(result: Result, reference: Result, name: str) -> float:
    ours, theirs = np.atleast_1d(getattr(result, name), getattr(reference, name))
    # Two infinite figures agree. One alone is as far off as any value is from 0.
    infinite = np.isinf(ours) | np.isinf(theirs)
    ours, theirs = np.where(infinite, ours != theirs, ours), np.where(infinite, 0, theirs)
    gap = np.abs(ours - theirs)
    if isinstance(reference, Transient):
        gap, theirs = gap.max(axis=0, keepdims=True), theirs.max(axis=0, keepdims=True)
    relative = np.divide(gap, theirs, out=(gap > 1e-12).astype(float), where=theirs > 0)
    return 100 * float(relative.max() if isinstance(reference, Transient) else relative.mean())
