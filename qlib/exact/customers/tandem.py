"""Exact flow times through one server and then a station of any size (chapter 6).

Nobody overtakes at a single server, so a customer's flow time depends only on those ahead. It is
a first-passage time of the line with its arrivals switched off, as it is for one queue.
"""

from functools import partial

import numpy as np
from scipy import sparse

from qlib.exact.customers import size as sizes
from qlib.exact.customers import solve as one_station
from qlib.exact.customers.chain import EmbeddedChain, station_chain
from qlib.models import Line, Queue
from qlib.results import FlowTimes


def refusal(model: Line) -> str | None:
    """What this method cannot take."""
    if len(model.stations) > 2:
        return "more than two stations"
    if len(model.stations) == 2 and model.stations[0].servers > 1:
        return "several servers at the first of two stations"
    return None


def flow_times(model: Line, customers: int, initial: int) -> FlowTimes:
    """The exact time that each customer takes through a line of one or two stations.

    Examples
    --------
    >>> cut, sew = q.Station(q.Exponential(mean=1)), q.Station(q.Exponential(mean=2), servers=2)
    >>> line = q.Line(q.Poisson(0.5), [cut, sew])
    >>> q.flow_times(line, 200, method="exact").mean[[0, -1]].round(4)
    array([3.    , 4.6667])
    """
    if len(model.stations) == 1:
        return one_station.flow_times(_as_queue(model), customers, initial)
    return one_station.solve(tandem_problem(model, customers, initial), customers, initial)


def seconds(model: Line, customers: int, initial: int) -> float:
    """A rough estimate of the time that ``flow_times`` would take."""
    if len(model.stations) == 1:
        return one_station.seconds(_as_queue(model), customers, initial)
    problem = tandem_problem(model, customers, initial)
    return problem.size(problem.top).seconds


def tandem_chain(line: Line, top: int) -> EmbeddedChain:
    """Two stations with up to ``top`` present in all. A state is a pair of stations' states.

    A blocked customer is counted as one more at the second station, and stops the first server.

    Parameters
    ----------
    line
        Two stations with phase-type services, the first with one server.
    top
        The number present at which the chain is cut.

    Examples
    --------
    >>> desk = q.Station(q.Exponential(mean=1))
    >>> tandem_chain(q.Line(q.Poisson(0.5), [desk, desk]), top=2).level
    array([0, 1, 1, 2, 2, 2])
    """
    first, second = line.stations
    room = _room(line)
    one = station_chain(first.service, 1, int(min(top, first.capacity)))
    servers = min(second.servers, second.capacity)
    two = station_chain(second.service, servers, int(min(top, room)))
    rates = one.moves.tocoo()
    ends = one.level[rates.row] > one.level[rates.col]
    finish = sparse.csr_array((rates.data * ends, rates.coords), rates.shape)
    running = sparse.diags_array((two.level < room).astype(float))
    moves = (
        sparse.kron(one.moves - finish, running, "csr")
        + sparse.kron(finish, two.admit, "csr")
        + sparse.kron(sparse.eye_array(one.level.size), two.moves, "csr")
    )
    moves.eliminate_zeros()
    admit = sparse.kron(one.admit, sparse.eye_array(two.level.size), "csr")

    here, there = (each.ravel() for each in np.meshgrid(one.level, two.level, indexing="ij"))
    level, held = here + there, here + (there > second.capacity)
    kept = np.flatnonzero((level <= top) & (held <= first.capacity))
    kept = kept[np.argsort(level[kept], kind="stable")]
    waiting = (here > 0) | (there > servers)
    full = held == first.capacity
    return EmbeddedChain(
        moves[kept][:, kept], admit[kept][:, kept], level[kept], waiting[kept], full[kept]
    )


def tandem_problem(line: Line, customers: int, initial: int) -> one_station.ChainRecipe:
    """The chains of two stations."""
    first, second = line.stations
    limit = int(min(first.capacity + second.capacity, initial + customers))
    low, high = sorted(sizes.likely_top(line.gap, each, customers) for each in line.stations)
    return one_station.ChainRecipe(
        partial(tandem_chain, line),
        partial(_size, line, customers, initial),
        line.gap,
        second.service,
        min(limit, initial + high + low // 4),
        limit,
        "'simulation'",
    )


def _size(line: Line, customers: int, initial: int, top: int) -> sizes.ChainSize:
    first, second = line.stations
    here, there = int(min(top, first.capacity)), int(min(top, _room(line)))
    pairs = sizes.station_states(first, here) * sizes.station_states(second, there)
    states = pairs * (1 - max(0, here + there - top) ** 2 / (2 * here * there))
    busy = int(min(second.servers, there))
    row = sizes.links(first.service) + sizes.links(second.service, busy)
    filled = 4 * (sizes.fill(first.service) + sizes.fill(second.service, busy))
    steps = sum(sizes.likely_steps(line.gap, each, customers, initial) for each in line.stations)
    return sizes.chain_size(line.gap, states, states, row, filled, min(customers, steps))


def _room(line: Line) -> float:
    """The count at the second station that stops the first server."""
    return line.stations[1].capacity + (line.blocking == "manufacturing")


def _as_queue(line: Line) -> Queue:
    (only,) = line.stations
    return Queue(line.arrival, only.service, only.servers, only.capacity)
