"""The measures of the long run and their 95% half-widths, from independent stretches of it."""

import math
from typing import Any, NamedTuple

import numpy as np

from qlib.checks import Array
from qlib.errors import warn_approximation
from qlib.features import is_varied
from qlib.models import Line, Lined, Model, Queue, places_of, stations_of
from qlib.sampling.estimates import ratio
from qlib.sampling.laws import is_poisson, typical
from qlib.sampling.records import Stretch
from qlib.simulation.settling import relaxation
from qlib.tails import influences, widening

#: A share that was seen in no more than so many stretches, out of many, gets a warning.
SELDOM = 3


class Ratio(NamedTuple):
    """A measure, as a ratio of two totals with a row for each stretch."""

    top: Array
    bottom: Array
    #: For one that rests on an event which may be rare: its size if that event were the rule.
    at_most: Any = 0.0


def estimates(model: Model, total: Stretch) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each field's value, and its half-width."""
    if isinstance(model, Queue | Line) and is_poisson(model):
        # The expected losses are more precise than a count.
        total = total._replace(lost=total.full[:, 0] / model.gap.mean())
    if (sources := np.isinf(getattr(model, "population", 0))).any():
        total = total._replace(full=total.full * ~sources)
    fields = (_of_line if isinstance(model, Lined) else _of_queues)(model, total)
    customers = total.admitted.sum(axis=0).max()
    factor = widening(list(influences(model)), customers, "the means")
    # What befalls none of n independent trials may still have the chance 3 / n. Rare events come
    # in clusters, so a trial is as long as the queue's memory.
    trials = np.minimum(total.admitted.sum(axis=0), customers / (1 + relaxation(model)))
    unseen = 3 / np.maximum(trials, 3) * (trials > 0) * is_varied(model)
    values: dict[str, Any] = {}
    widths: dict[str, Any] = {}
    for name, (top, bottom, at_most) in fields.items():
        value, width = ratio(top, bottom)
        seen = (top > 0).sum(axis=0)
        rare = 2 * seen < len(top)
        width = np.maximum(factor * _skewed(value, width), unseen * at_most * rare)
        values[name], widths[name] = value, width if width.ndim else float(width)
        seldom = (seen > 0) & (seen <= min(SELDOM, len(top) / 5))
        for i in np.flatnonzero(seldom & (name in ("p_wait", "p_loss", "p_abandon"))):
            where = f" for {places_of(model)[i].label}" * seldom.ndim
            warn_approximation(
                f"{name}{where} is too rare for this run, which met it in only {seen.flat[i]} of "
                f"{len(top)} stretches. All that it shows is a value below "
                f"{np.ravel(value + width)[i]:.1g}. Ask for more customers, or use a method that "
                "is not random."
            )
    if sources.any():
        values["mean_number"][sources] = values["mean_flow_time"] = math.inf
        widths["mean_number"][sources] = widths["mean_flow_time"] = 0.0
    return values, widths


def skewed_ratio(top: Array, bottom: Array) -> tuple[float, float]:
    """``ratio``, for a total of events that may be rare and large."""
    value, width = ratio(top, bottom)
    return value, float(_skewed(value, width))


def _skewed(value: Any, width: Any) -> Any:
    """The distance to the farthest truth y that has ``value`` within its own half-width.

    A run that is low has met few large events, and so understates its spread as well. As for a
    count, the variance is taken to grow in proportion to y.
    """
    lean = np.divide(width**2, 2 * value, out=np.zeros(np.shape(value)), where=value > 0)
    return lean + np.hypot(width, lean)


def _of_queues(model: Model, total: Stretch) -> dict[str, Ratio]:
    """The measures of a queue, or of each of several places."""
    pick: Any = 0 if isinstance(model, Queue) else slice(None)
    facts = [
        (p.servers, p.capacity, typical(p.service), bool(p.patience)) for p in places_of(model)
    ]
    servers, capacity, service, impatient = np.array(facts)[pick].T
    present, waiting = total.present[:, pick], total.waiting[:, pick]
    offered = total.admitted + total.lost
    can_wait = servers < capacity
    wait = can_wait * service
    return {
        "mean_number": Ratio(present, total.time),
        "mean_queue": Ratio(waiting, total.time, wait * total.admitted.sum(0) / total.time.sum()),
        "mean_wait": Ratio(waiting, total.admitted, wait),
        "mean_flow_time": Ratio(present, total.admitted),
        "p_wait": Ratio(total.waited, offered, can_wait),
        "p_loss": Ratio(total.lost, offered, capacity < math.inf),
        "p_abandon": Ratio(total.abandoned, offered, can_wait * impatient),
        "throughput": Ratio(total.admitted - total.abandoned, total.time),
        "utilization": Ratio((present - waiting) / servers, total.time),
    }


def _of_line(model: Model, total: Stretch) -> dict[str, Ratio]:
    stations = stations_of(model)
    servers = np.array([min(each.servers, each.capacity) for each in stations])
    can_fill = np.array([each.capacity < math.inf for each in stations]) & isinstance(model, Line)
    can_block = np.append(can_fill[1:], False) & (servers < math.inf)
    return {
        "mean_number": Ratio(total.present, total.time),
        "p_empty": Ratio(total.time_with[:, :, 0], total.time, isinstance(model, Line)),
        "p_full": Ratio(total.full, total.time, can_fill),
        "p_blocked": Ratio(total.blocked / servers, total.time, can_block),
        "throughput": Ratio(total.admitted - total.abandoned, total.time),
        "p_loss": Ratio(total.lost, total.admitted + total.lost, can_fill[0]),
        "mean_flow_time": Ratio(total.present.sum(axis=1), total.admitted),
    }
