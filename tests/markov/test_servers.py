"""The counting of servers by phase, against a list of every way."""

import itertools

import numpy as np
import pytest

from qlib.markov import servers

SIZES = [(busy, phases) for phases in (1, 2, 3, 4) for busy in (0, 1, 2, 4)]


@pytest.mark.parametrize(("busy", "phases"), SIZES)
def test_occupancies_are_every_state_in_decreasing_order(busy, phases):
    every = [list(s) for s in itertools.product(range(busy + 1), repeat=phases) if sum(s) == busy]
    assert servers.occupancies(busy, phases).tolist() == sorted(every, reverse=True)
    assert servers.state_count(busy, phases) == len(every)


@pytest.mark.parametrize(("busy", "phases"), [*SIZES, (300, 2), (40, 4), (2, 40)])
def test_one_more_server_joins_the_phase_asked_for(busy, phases):
    reached = servers.occupancies(busy + 1, phases)[servers.with_one_more(busy, phases)]
    assert (reached == servers.occupancies(busy, phases)[:, None] + np.eye(phases)).all()
