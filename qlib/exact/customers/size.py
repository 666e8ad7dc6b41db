"""How large the chain embedded at arrivals would be, estimated before anything is built."""

import math
from typing import NamedTuple

import numpy as np

from qlib.distributions import PhaseType
from qlib.exact.customers.chain import downhill
from qlib.exact.customers.tandem import stopping_count
from qlib.markov.servers import state_count
from qlib.models import Line, Queue, Station, stations_of

#: Minus the logarithm of the smallest probability that matters.
DEPTH = 33


class ChainCost(NamedTuple):
    """The entries of a chain's matrices, and the time of a whole run on a typical core."""

    entries: float
    seconds: float


def chain_cost(model: Queue | Line, customers: int, initial: int, top: int) -> ChainCost:
    """The cost of the chain that is cut at ``top`` present."""
    gap, stations = model.gap, stations_of(model)
    busy = [int(min(each.servers, each.capacity, top)) for each in stations]
    services = [each.service for each in stations]
    row = sum(map(links, services, busy))
    filled = sum(map(fill, services, busy))
    # Only the ``stored`` states need factors of their own. The other levels repeat.
    if len(stations) == 1:
        states = station_states(stations[0], top)
        stored = station_states(stations[0], min(top, busy[0] + 2))
    else:
        assert isinstance(model, Line)
        here = int(min(top, stations[0].capacity))
        there = int(min(top, stopping_count(model)))
        pairs = station_states(stations[0], here) * station_states(stations[1], there)
        states = stored = pairs * (1 - max(0, here + there - top) ** 2 / (2 * here * there))
        filled *= 4
    factors = row + links(gap) + fill(gap) * (1 + row) + filled * gap.phases
    entries = states * (row + 3 + gap.phases) + stored * gap.phases * (factors + 3)
    steps = min(customers, sum(likely_steps(gap, each, initial) for each in stations))
    operations = steps * (states * gap.phases * (factors + 10) + 3e4)
    return ChainCost(entries, 3e-9 * operations + 2e-7 * entries)


def likely_top(gap: PhaseType, station: Queue | Station, customers: int) -> int:
    """A number present that is all but never reached from empty, by a diffusion estimate."""
    offered = station.service.mean() / gap.mean()
    load = offered / station.servers
    noise = gap.scv() + station.service.scv()
    peaks = max(1.0, gap.scv())
    busy = offered + 8 * math.sqrt(offered * peaks) + 10 * peaks
    if busy < station.servers:
        return math.ceil(busy)
    queue = customers * max(0.0, 1 - 1 / load) + 8 * math.sqrt(customers * noise) + 10 * noise
    if load < 1:
        queue = min(queue, DEPTH * noise / (2 * (1 - load)))
    return math.ceil(station.servers + queue + 5)


def likely_steps(gap: PhaseType, station: Queue | Station, initial: int) -> float:
    """About how many customers pass before the queue settles."""
    offered = station.service.mean() / gap.mean()
    load = offered / station.servers
    noise = gap.scv() + station.service.scv()
    room = min(station.capacity, 1e9)
    spread = min(2 * noise / max((1 - load) ** 2, 1e-18), room**2 / noise)
    travel = (initial if load < 1 else room * load) / max(abs(1 - load), 1 / room)
    return DEPTH * (spread + min(offered, room) * (1 + noise)) + travel


def station_states(station: Queue | Station, top: int) -> float:
    """The states of one station with up to ``top`` present."""
    busy = int(min(station.servers, top))
    phases = station.service.phases
    count = state_count(busy, phases + 1) + (top - busy) * state_count(busy, phases)
    return float(min(count, 10**100))


def links(law: PhaseType, busy: int = 1) -> float:
    """About how many transitions leave a state of ``busy`` servers."""
    rates = np.count_nonzero(law.generator) - law.phases
    rates += np.count_nonzero(law.exit_rates) * np.count_nonzero(law.alpha)
    return rates * busy / (busy + law.phases - 1)


def fill(law: PhaseType, busy: int = 1) -> float:
    """About how many entries a row gains in factorising. Only a cycle of phases adds any."""
    if not np.triu(downhill(law).generator, 1).any():
        return 0.0
    return float(min(state_count(busy, law.phases - 1), 10**100))
