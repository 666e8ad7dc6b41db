"""The one table of which method handles what.

A method is a function from a model to a result, and its options are its keyword-only arguments.
If its row states a ``limit`` that features cannot express, its module may define
``refusal(model)``, which names what is beyond it ("more than three servers") or returns ``None``.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, get_args

from qlib.features import FEATURES, features
from qlib.models import ClosedLine, Line, Model, Network, OpenNetwork, PriorityQueue, Queue

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Method:
    """One row of the table. A feature marked ``~`` is handled by fitting a phase type.

    ``model`` is a kind of model, or a union of kinds. A method may have two rows for one kind, and
    then the first that handles a model is used.
    """

    question: str
    model: Any
    name: str
    function: str
    handles: str
    limit: str = ""

    def load(self) -> Callable[..., Any]:
        """The function itself. Its module is imported only now."""
        module, name = self.function.split(":")
        return getattr(import_module(f"qlib.{module}"), name)

    def options(self) -> list[str]:
        """The names of the method's options."""
        parameters = inspect.signature(self.load()).parameters.values()
        return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]

    def lacks(self, model: Model, initial: Any = 0) -> list[str]:
        """The features of ``model`` that this row does not list."""
        handled = self.handles.replace("~", "").split()
        return [FEATURES[each] for each in features(model, initial) if each not in handled]

    def refusal(self, model: Model, initial: Any = 0) -> str | None:
        """What this method cannot handle in ``model``, if anything."""
        if missing := self.lacks(model, initial):
            return " or ".join(missing)
        own = self.limit and getattr(inspect.getmodule(self.load()), "refusal", None)
        return own(model) if own else None


QUESTIONS = "flow_times", "transient", "steady_state"
_ANY = "servers unlimited capacity general"
_DAY = "patience time schedule initial settled"
_MEMORYLESS = "Poisson arrivals; exponential service and patience"
_PLACES = "servers unlimited capacity patience"
_MARKOV = "Poisson arrivals and exponential times"
_SEVERAL = Line | ClosedLine | OpenNetwork | PriorityQueue
_FIRST = "only the first station may have unlimited room"

# fmt: off
METHODS = [
    Method("flow_times", Queue, "closure", "closure.solve:flow_times", "servers general",
           "up to three servers"),
    Method("flow_times", Queue, "exact", "exact.customers:flow_times",
           "servers unlimited capacity initial"),
    Method("flow_times", Queue, "lattice", "lattice:flow_times", "general initial"),
    Method("flow_times", Queue, "particles", "particles:flow_times",
           "servers unlimited general initial"),
    Method("flow_times", Queue, "simulation", "simulation:flow_times",
           f"{_ANY} trace patience batch time schedule state initial"),
    Method("flow_times", Line, "closure", "closure.solve:flow_times", "servers general",
           "one server feeding two"),
    Method("flow_times", Line, "exact", "exact.customers:flow_times",
           "servers unlimited capacity communication initial",
           "two stations, the first with one server"),
    Method("flow_times", Line, "simulation", "simulation:flow_times",
           f"{_ANY} trace batch time communication initial"),

    Method("transient", Queue, "surrogate", "surrogate.solve:transient",
           "servers unlimited capacity ~general time initial",
           "exponential service, or one server"),
    Method("transient", Queue, "exact", "exact.forward:transient",
           "servers unlimited capacity patience time schedule state initial settled",
           "exponential patience; no waits if service is state-dependent"),
    Method("transient", Queue, "exact", "exact.network.forward:transient",
           f"{_PLACES} batch time schedule initial", f"groups need {_MARKOV}"),
    Method("transient", Queue, "reduced", "reduced.transient:transient",
           "servers capacity ~general time initial"),
    Method("transient", Queue, "stationary", "classical.stationary:transient",
           f"servers unlimited capacity ~general {_DAY}", "exponential patience; no overload"),
    Method("transient", Queue, "offered_load", "classical.offered:transient",
           f"{_ANY} {_DAY}", "Poisson arrivals; a fixed law of service; exponential patience"),
    Method("transient", Queue, "fluid", "classical.fluid:transient",
           f"servers unlimited capacity {_DAY}", _MEMORYLESS),
    Method("transient", Queue, "gaussian", "classical.gaussian:transient",
           f"servers unlimited {_DAY}", _MEMORYLESS),
    Method("transient", Queue, "simulation", "simulation:transient",
           f"{_ANY} trace batch state {_DAY}"),
    Method("transient", _SEVERAL, "exact", "exact.network.forward:transient",
           f"{_PLACES} batch time schedule communication initial", _MARKOV),
    Method("transient", OpenNetwork, "decomposition", "classical.decomposition:transient",
           f"{_PLACES} time schedule initial", _MARKOV),
    Method("transient", OpenNetwork, "fluid", "classical.fluid:transient",
           f"{_PLACES} time schedule initial", _MARKOV),
    Method("transient", OpenNetwork, "gaussian", "classical.gaussian:transient",
           "servers unlimited patience time schedule initial", _MARKOV),
    Method("transient", _SEVERAL | Network, "simulation", "simulation:transient",
           f"{_ANY} trace patience batch time schedule communication initial"),

    Method("steady_state", Queue, "formula", "classical.formulas:steady_state", _ANY,
           "M/G/1, GI/M/1, M/G/c/c, or unlimited servers"),
    Method("steady_state", Queue, "reduced", "reduced.steady:steady_state",
           "servers capacity ~general state"),
    Method("steady_state", Queue, "exact", "exact.steady:steady_state",
           "servers unlimited capacity patience state", "exponential patience"),
    Method("steady_state", Queue, "exact", "exact.network.steady:steady_state",
           f"{_PLACES} batch", f"groups need {_MARKOV}"),
    Method("steady_state", Queue, "simulation", "simulation:steady_state",
           f"{_ANY} patience batch state"),
    Method("steady_state", Line, "decomposition", "lines.decomposition:steady_state",
           "capacity ~general", f"Poisson arrivals; {_FIRST}"),
    Method("steady_state", Line, "windows", "lines.windows:steady_state",
           "capacity ~general", _FIRST),
    Method("steady_state", Line, "exact", "lines.exact:steady_state", "capacity",
           f"with phase types, {_FIRST}"),
    Method("steady_state", PriorityQueue, "formula", "classical.priority:steady_state", "general",
           "Poisson arrivals"),
    Method("steady_state", Line, "exact", "exact.network.steady:steady_state",
           f"{_PLACES} batch communication", f"any feature but capacity needs {_MARKOV}"),
    Method("steady_state", OpenNetwork | PriorityQueue, "exact",
           "exact.network.steady:steady_state", f"{_PLACES} batch", _MARKOV),
    Method("steady_state", ClosedLine, "exact", "exact.network.steady:steady_state",
           "servers unlimited capacity", _MARKOV),
    Method("steady_state", Line | OpenNetwork | PriorityQueue, "simulation",
           "simulation:steady_state", f"{_ANY} patience batch communication"),
    Method("steady_state", ClosedLine | Network, "simulation", "simulation:steady_state", _ANY),
]
# fmt: on


def method_table() -> "pd.DataFrame":
    """Which method handles what: a row for each question, model and method.

    A feature's column holds ``"yes"``, ``"no"``, or ``"fitted"`` where the method fits a phase
    type and warns. The last column gives any further limit.

    Examples
    --------
    >>> q.method_table().loc[("flow_times", "Queue", "lattice"), "servers"]
    'no'
    """
    import pandas as pd

    rows: dict[Any, dict[str, str]] = {}
    for each in METHODS:
        marks = {key.lstrip("~"): "fitted" if "~" in key else "yes" for key in each.handles.split()}
        for kind in get_args(each.model) or [each.model]:
            key = each.question, kind.__name__, each.name
            row = rows.setdefault(key, dict.fromkeys(FEATURES, "no") | {"limit": ""})
            row |= {name: mark for name, mark in marks.items() if _suits(name, kind)}
            row["limit"] = "; ".join(filter(None, [row["limit"], each.limit]))
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["question", "model", "method"])
    kinds = [kind.__name__ for kind in get_args(Model)]
    return table.loc[sorted(rows, key=lambda key: (QUESTIONS.index(key[0]), kinds.index(key[1])))]


def _suits(feature: str, kind: type) -> bool:
    """Whether a model of this ``kind`` can have ``feature`` at all."""
    if feature == "communication":
        return kind is Line
    return kind not in (ClosedLine, Network) or feature not in ("batch", "time")
