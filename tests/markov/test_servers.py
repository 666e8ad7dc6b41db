"""The counting of servers by phase, against the chain in which every server has a name."""

import itertools
from collections import Counter

import numpy as np
import pytest

from qlib.markov import servers

SIZES = [(busy, phases) for phases in (1, 2, 3, 4) for busy in (0, 1, 2, 4)]


def random_law(phases):
    rng = np.random.default_rng(phases)
    rates = rng.random((phases, phases)) * (rng.random((phases, phases)) < 0.7)
    exits = rng.random(phases) * (np.arange(phases) != 1)
    np.fill_diagonal(rates, 0)
    return rng.dirichlet(np.ones(phases)), rates - np.diag(rates.sum(axis=1) + exits), exits


def row_of(named, phases):
    """The row of the state in which server i is in phase ``named[i]``."""
    counts = [Counter(named)[phase] for phase in range(phases)]
    return servers.occupancies(len(named), phases).tolist().index(counts)


@pytest.mark.parametrize(("busy", "phases"), SIZES)
def test_occupancies_are_every_state_in_decreasing_order(busy, phases):
    every = [list(s) for s in itertools.product(range(busy + 1), repeat=phases) if sum(s) == busy]
    assert servers.occupancies(busy, phases).tolist() == sorted(every, reverse=True)
    assert servers.state_count(busy, phases) == len(every)


@pytest.mark.parametrize(("busy", "phases"), SIZES)
def test_rates_are_those_of_named_servers(busy, phases):
    alpha, generator, exits = random_law(phases)
    moves = servers.phase_moves(busy, generator).toarray()
    starts = servers.starts(busy, alpha).toarray()
    ends = servers.completions(busy, exits).toarray() if busy else np.zeros((1, 0))
    for named in itertools.product(range(phases), repeat=busy):
        move, start, end = (np.zeros(each.shape[1]) for each in (moves, starts, ends))
        for phase in range(phases):
            start[row_of((*named, phase), phases)] += alpha[phase]
        for i, now in enumerate(named):
            others = named[:i] + named[i + 1 :]
            end[row_of(others, phases)] += exits[now]
            for phase in range(phases):
                move[row_of((*others, phase), phases)] += generator[now, phase]
        row = row_of(named, phases)
        for ours, theirs in ((moves, move), (starts, start), (ends, end)):
            np.testing.assert_allclose(ours[row], theirs, atol=1e-14)


@pytest.mark.parametrize(("busy", "phases"), [(300, 2), (40, 4), (2, 40)])
def test_large_pools_conserve_probability(busy, phases):
    alpha, generator, exits = random_law(phases)
    out = servers.phase_moves(busy, generator).sum(axis=1) + servers.completions(busy, exits).sum(1)
    np.testing.assert_allclose(out, 0, atol=1e-10)
    added = servers.starts(busy - 1, alpha) @ servers.occupancies(busy, phases)
    np.testing.assert_allclose(added, servers.occupancies(busy - 1, phases) + alpha)
