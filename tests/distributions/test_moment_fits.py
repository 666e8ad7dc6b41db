import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qlib as q
from qlib.distributions import as_distribution, as_phase_type


@given(st.floats(-6, 6), st.floats(-2, 5))
def test_two_moments_are_matched(mean_power, scv_power):
    fit = q.fit_moments(10**mean_power, 10**scv_power)
    assert [fit.mean(), fit.scv()] == pytest.approx([10**mean_power, 10**scv_power], rel=1e-9)


@pytest.mark.parametrize("scv", [0.02, 0.1, 0.25, 1 / 3, 0.4, 0.5, 0.9, 1, 1.0001, 2, 8, 100, 1e4])
def test_three_moments_are_matched(scv):
    least, gamma = (1 + scv) ** 2, (1 + scv) * (1 + 2 * scv)
    thirds = [gamma, (1 + scv) ** 3, *(least * f for f in (1.02, 1.1, 1.25, 1.5, 2, 10, 1e3))]
    for mean, third in itertools.product([1e-6, 3], thirds):
        fit = q.fit_moments(mean, scv, third * mean**3)
        found = [fit.mean() / mean, fit.scv(), fit.moment(3) / mean**3]
        assert found == pytest.approx([1, scv, third], rel=1e-7)


@given(st.floats(0.1, 10), st.floats(0.1, 10), st.floats(0.01, 0.99))
def test_two_phases_are_used_where_two_suffice(first, second, onward):
    law = q.Coxian([first, second], [onward])
    assert q.fit_moments(law.mean(), law.scv(), law.moment(3)).phases <= 2


def test_the_named_forms():
    balanced = q.fit_moments(2, 4)
    assert balanced.probabilities / balanced.rates == pytest.approx([1, 1])
    assert q.fit_moments(2, 0.25) == q.Erlang(4, mean=2)
    marie = q.fit_moments(0.5, 4, form="coxian")
    assert [*marie.rates, *marie.continuation] == pytest.approx([4, 0.5, 0.125])


def test_a_stand_in_warns_and_keeps_three_moments():
    law = as_distribution("service", stats.lognorm(0.8))
    with pytest.warns(q.ApproximationWarning, match="three moments"):
        assert as_phase_type(law, "service", "reduced").moment(3) == pytest.approx(law.moment(3))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-1, 1), "mean"),
        ((1, 0), "scv"),
        ((1, 1e-4), "1000 phases"),
        ((1, 1, 3.9), "infeasible"),
        ((1, 1, 4.000001), "1000 phases"),
        ((1, 0.3, None, "coxian"), "at least 0.5"),
        ((1, 2, None, "gamma"), "form"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(q.ModelError, match=cause):
        q.fit_moments(*arguments)
