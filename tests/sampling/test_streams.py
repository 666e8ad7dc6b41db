"""The pieces that both simulators stand on."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qlib as q
from qlib.sampling.counting import add_to_bins
from qlib.sampling.rates import Rates
from qlib.sampling.streams import GAPS, Batch
from qlib.sampling.tournament import tournament

WAVE = q.Poisson(lambda t: 5 + 4 * math.sin(t))


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("law", [q.Exponential(mean=2), q.fit_moments(1, 4), q.Trace([1, 2]), WAVE])
def test_a_stream_does_not_depend_on_how_many_are_asked_for(law, antithetic):
    def stream():
        return Batch(1, 0, 4, antithetic).stream(Rates(law, 1.0) if law is WAVE else law, GAPS)

    piecemeal = stream()
    pieces = [piecemeal.draw(rows) for rows in (1, 0, 700, 299)]
    np.testing.assert_array_equal(np.vstack(pieces), stream().draw(1000))


def test_the_halves_of_a_pair_are_the_same_when_run_alone():
    pair, law = Batch(1, size=2, antithetic=True), q.Erlang(2, mean=1)
    halves = [half.stream(law, GAPS).draw(9) for half in pair.singly()]
    np.testing.assert_array_equal(np.hstack(halves), pair.stream(law, GAPS).draw(9))


@given(st.lists(st.sampled_from([0, 1, 2.5, math.inf]), min_size=1, max_size=40), st.randoms())
def test_the_earliest_wins_and_then_the_lowest_rank(times, random):
    ranks = np.array(random.sample(range(64), 64))
    heap = tournament(np.array([times], float), 1, ranks)
    assert heap.time[0, 1] == min(times)
    if min(times) < math.inf:
        assert heap.leaf[0, 1] == min(range(len(times)), key=lambda j: (times[j], ranks[j]))


@given(st.sets(st.integers(0, 12), min_size=1), st.lists(st.floats(0, 13) | st.just(math.inf)))
def test_bins(edges, values):
    edges, bins = np.array(sorted(edges), float), np.zeros((1, len(edges) + 1))
    add_to_bins(np.array([values], float), edges, bins, 1.0)
    places = np.searchsorted(edges, values, side="right")
    assert bins[0].tolist() == np.bincount(places, minlength=bins.size).tolist()
