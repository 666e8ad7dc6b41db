"""The moves of a queue, against the chain in which every server has a name."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest

import qlib as q
from qlib.exact.chain import QueueChain
from qlib.exact.states import StateWindow
from qlib.markov import servers
from qlib.markov.chains import Transitions
from qlib.markov.tracks import flatten


def random_law(phases):
    rng = np.random.default_rng(phases)
    rates = rng.random((phases, phases)) * (rng.random((phases, phases)) < 0.7)
    rates[:, 0] += 0.1
    exits = rng.random(phases) * (np.arange(phases) != 1)
    np.fill_diagonal(rates, 0)
    return q.PhaseType(rng.dirichlet(np.ones(phases)), rates - np.diag(rates.sum(axis=1) + exits))


def chain_near(busy, law):
    """Unlimited servers and arrivals at the rate 1, with ``busy`` in service or one off that."""
    window = StateWindow.of_levels(math.inf, law.phases, max(busy - 1, 0), busy + 1)
    return QueueChain(window, flatten(law)[None], flatten(q.Exponential(rate=1))[None])


@pytest.mark.parametrize("busy", [0, 1, 2, 4])
@pytest.mark.parametrize("phases", [1, 2, 3, 4])
def test_rates_are_those_of_named_servers(busy, phases):
    law = random_law(phases)
    chain = chain_near(busy, law)
    rates = chain.transitions.matrix(chain.parameters).toarray()

    def position(named):
        counts = [Counter(named)[phase] for phase in range(phases)]
        row = servers.occupancies(len(named), phases).tolist().index(counts)
        return chain.window.states.index([[0], [len(named)], [row]])[0]

    for named in itertools.product(range(phases), repeat=busy):
        expected = np.zeros(len(rates))
        for phase in range(phases):
            expected[position((*named, phase))] += law.alpha[phase]
        for i, now in enumerate(named):
            others = named[:i] + named[i + 1 :]
            expected[position(others)] += law.exit_rates[now]
            for phase in set(range(phases)) - {now}:
                expected[position((*others, phase))] += law.generator[now, phase]
        np.testing.assert_allclose(rates[position(named)], expected, atol=1e-14)


@pytest.mark.parametrize(("busy", "phases"), [(300, 2), (40, 4), (2, 40)])
def test_large_pools_keep_their_totals(busy, phases):
    law = random_law(phases)
    chain = chain_near(busy, law)
    here, above = (np.flatnonzero(chain.number == n) for n in (busy, busy + 1))
    counts = servers.occupancies(busy, phases)
    leaving = chain.transitions.leaving(chain.transitions.rates(chain.parameters))
    np.testing.assert_allclose(leaving[here], 1 - counts @ law.generator.diagonal())
    starts = Transitions.of(chain.size + 2, chain.arrivals()).matrix(chain.parameters)
    added = starts[here][:, above] @ servers.occupancies(busy + 1, phases)
    np.testing.assert_allclose(added, counts + law.alpha)


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize(
    ("staff", "busy", "waiting"),
    [(4, (0, 4), (0, 5)), (0, (0, 3), (2, 4)), (3, (2, 6), (0, 2)), (math.inf, (2, 5), (0, 0))],
)
def test_a_window_counts_its_states_rightly(phases, staff, busy, waiting):
    window = StateWindow(staff, phases, busy, waiting)
    assert window.size == window.states.size
