"""How large the chain embedded at arrivals would be, estimated before anything is built."""

import math
from dataclasses import dataclass

import numpy as np

from qlib.distributions import PhaseType
from qlib.errors import TooLargeError
from qlib.exact.customers.chain import downhill
from qlib.markov.servers import state_count
from qlib.models import Queue, Station

#: The most matrix entries to store, about 2 GB with their indices and copies.
MAX_ENTRIES = 5e7
#: The longest run to start, by the estimate.
MAX_SECONDS = 120
#: Minus the logarithm of the smallest probability that matters.
DEPTH = 33


@dataclass(frozen=True)
class ChainSize:
    """The states of a chain, the entries of its matrices, and the operations of a whole run."""

    states: float
    entries: float
    operations: float

    @property
    def seconds(self) -> float:
        """The time on a typical core, or infinity if the matrices would not fit in memory."""
        if self.entries > MAX_ENTRIES:
            return math.inf
        return 3e-9 * self.operations + 2e-7 * self.entries


def check_size(size: ChainSize, instead: str) -> None:
    """Refuse a chain that would take too much memory or time."""
    if size.seconds > MAX_SECONDS:
        need = "too much memory" if math.isinf(size.seconds) else f"about {size.seconds:,.0f} s"
        raise TooLargeError(
            f"The exact chain would have {size.states:.2g} states and need {need}. "
            f"Use method={instead}."
        )


def likely_top(gap: PhaseType, station: Queue | Station, customers: int) -> int:
    """A number present that is all but never reached from empty, by a diffusion estimate."""
    offered = station.service.mean() / gap.mean()
    load, noise = offered / station.servers, gap.scv() + station.service.scv()
    peaks = max(1.0, gap.scv())
    busy = offered + 8 * math.sqrt(offered * peaks) + 10 * peaks
    if busy < station.servers:
        return math.ceil(busy)
    queue = customers * max(0.0, 1 - 1 / load) + 8 * math.sqrt(customers * noise) + 10 * noise
    if load < 1:
        queue = min(queue, DEPTH * noise / (2 * (1 - load)))
    return math.ceil(station.servers + queue + 5)


def likely_steps(gap: PhaseType, station: Queue | Station, customers: int, initial: int) -> float:
    """About how many customers pass before the queue settles, or all of them."""
    offered = station.service.mean() / gap.mean()
    load, noise = offered / station.servers, gap.scv() + station.service.scv()
    room = min(station.capacity, 1e9)
    spread = min(2 * noise / max((1 - load) ** 2, 1e-18), room**2 / noise)
    travel = (initial if load < 1 else room * load) / max(abs(1 - load), 1 / room)
    return min(customers, DEPTH * (spread + min(offered, room) * (1 + noise)) + travel)


def station_states(station: Queue | Station, top: int) -> float:
    """The states of one station with up to ``top`` present."""
    busy, phases = int(min(station.servers, top)), station.service.phases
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


def chain_size(
    gap: PhaseType, states: float, stored: float, row: float, filled: float, steps: float
) -> ChainSize:
    """The size of a chain whose rows have ``row`` entries, and ``filled`` more as factors.

    Only ``stored`` of the states need factors of their own. The other levels repeat.
    """
    factors = row + links(gap) + fill(gap) * (1 + row) + filled * gap.phases
    entries = states * (row + 3 + gap.phases) + stored * gap.phases * (factors + 3)
    return ChainSize(states, entries, steps * (states * gap.phases * (factors + 10) + 3e4))


def station_size(
    gap: PhaseType, station: Queue, customers: int, initial: int, top: int
) -> ChainSize:
    """The size of one station's chain, cut at ``top``."""
    busy, service = int(min(station.servers, top)), station.service
    return chain_size(
        gap,
        station_states(station, top),
        station_states(station, min(top, busy + 2)),
        links(service, busy),
        fill(service, busy),
        likely_steps(gap, station, customers, initial),
    )
