import pickle

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import qlib as q
from qlib.distributions import as_distribution

CYCLIC = q.PhaseType([0.3, 0.7], [[-2, 1], [0.5, -1]])
SMOOTH = [
    q.Exponential(rate=2),
    q.Erlang(3, mean=2),
    q.HyperExponential([0.2, 0.8], [0.3, 2]),
    q.Coxian([3, 1, 0.5], [0.6, 0.2]),
    q.fit_moments(1, 0.07),
    CYCLIC,
    q.Poisson(4),
    as_distribution("law", stats.lognorm(0.5, scale=2)),
    as_distribution("law", stats.Uniform(a=1, b=3)),
]


@pytest.mark.parametrize("law", SMOOTH, ids=repr)
def test_moments_and_transform_are_integrals_of_the_cdf(law):
    x = np.linspace(0, law.quantile(1 - 1e-13), 40_001)
    tail = 1 - law.cdf(x)
    for k in (1, 2, 3):
        assert law.moment(k) == pytest.approx(integrate.simpson(k * x ** (k - 1) * tail, x=x), 1e-6)
    assert law.lst(0.7) == pytest.approx(1 - 0.7 * integrate.simpson(np.exp(-0.7 * x) * tail, x=x))


@pytest.mark.parametrize("law", SMOOTH, ids=repr)
def test_samples_and_quantiles_follow_the_cdf(law):
    samples = law.sample(20_000, seed=1)
    assert np.array_equal(samples, law.sample(20_000, seed=1))
    assert stats.kstest(samples, law.cdf).pvalue > 1e-3
    p = np.array([1e-6, 0.1, 0.5, 0.999999])
    assert law.cdf(law.quantile(p)) == pytest.approx(p, rel=1e-6)


@pytest.mark.parametrize("law", SMOOTH, ids=repr)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_scaling_changes_only_the_unit(law, unit):
    scaled = pickle.loads(pickle.dumps(law.scaled(unit)))
    assert scaled.scv() == pytest.approx(law.scv())
    assert scaled.cdf(1.5 * unit) == pytest.approx(law.cdf(1.5))
    assert scaled.lst(1 / unit) == pytest.approx(law.lst(1))


def test_phase_type_against_the_matrix_exponential():
    for x in (0, 0.3, 7, 60):
        inside = CYCLIC.alpha @ linalg.expm(CYCLIC.generator * x)
        assert CYCLIC.cdf(x) == pytest.approx(1 - inside.sum(), abs=1e-13)
        assert CYCLIC.pdf(x) == pytest.approx(inside @ CYCLIC.exit_rates, rel=1e-10)
    assert CYCLIC.cdf([-1, np.inf]) == pytest.approx([0, 1])


def test_data_as_distributions():
    data = q.Empirical([7, 1, 2, 2])
    assert (data.mean(), data.variance(), data.cdf(1.9), data.quantile(0.75)) == (3, 5.5, 0.25, 2)
    assert set(data.sample(100, seed=0)) == {1, 2, 7}
    assert (q.Deterministic(2).scv(), q.Deterministic(2).lst(1)) == (0, np.exp(-2))
    with pytest.raises(q.ModelError, match="2 values, and 3"):
        q.Trace([1, 2]).sample(3)


def test_scipy_laws_made_from_data():
    histogram = stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3.0]), density=False)
    table = stats.rv_discrete(values=([1, 3], [0.75, 0.25]))
    for source, second in [(histogram, 10 / 3), (table, 3)]:
        law = as_distribution("service", source)
        assert [law.mean(), law.moment(2)] == pytest.approx([1.5, second])
        assert law.sample(4000, seed=1).mean() == pytest.approx(1.5, abs=0.06)


def test_schedule_steps_and_cycles():
    schedule = q.Schedule([0, 1], [10, 0], period=2)
    assert list(schedule([0, 0.99, 1, 1.99, 2, 5])) == [10, 10, 0, 0, 10, 0]
    assert [list(part) for part in schedule.steps(3)] == [[0, 1, 2, 3], [10, 0, 10, 0]]
    assert q.Schedule([0, 5], [0, 1])(1e9) == 1


def test_distributions_are_immutable():
    with pytest.raises(AttributeError):
        q.Exponential(mean=1).rate = 2
    with pytest.raises(ValueError, match="read-only"):
        CYCLIC.generator[0, 0] = 1


def growing(t):
    return q.Erlang(1 if t < 5 else 2, mean=1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: q.Exponential(mean=-1), "mean.*-1"),
        (lambda: q.Exponential(mean=np.nan), "mean.*nan"),
        (lambda: q.Exponential(mean=1, rate=1), "exactly one"),
        (lambda: q.Erlang(2.5, mean=1), "phases.*2.5"),
        (lambda: q.PhaseType([0.5, 0.2], [[-1, 0], [0, -1]]), "alpha.*0.7"),
        (lambda: q.PhaseType([1, 0], [[-1, 2], [0, -1]]), "row 0"),
        (lambda: q.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never"),
        (lambda: q.PhaseType([1, 0], [[-1, -1], [0, -1]]), "off the diagonal"),
        (lambda: q.PhaseType([1], [[-1, 1], [0, -1]]), "1 by 1"),
        (lambda: q.PhaseType([1], [[np.nan]]), "finite"),
        (lambda: q.HyperExponential([1], [1, 2]), "one of each"),
        (lambda: q.Coxian([1, 2], [1.5]), "between 0 and 1"),
        (lambda: q.Empirical([]), "non-empty"),
        (lambda: q.Empirical([1, -2]), r"samples\[1\] is -2"),
        (lambda: q.Poisson(0), "rate"),
        (lambda: q.Poisson(lambda t: 1 - t).rate_at(2), "time 2"),
        (lambda: q.TimeVarying(growing).at(6), "time 6"),
        (lambda: q.Schedule([0, 2, 1], [1, 1, 1]), "1 follows 2"),
        (lambda: q.Schedule([0, 2], [1, -1]), "time 2"),
        (lambda: as_distribution("service", stats.norm(5, 1)), "negative support"),
        (lambda: as_distribution("service", stats.pareto(0.9)), "infinite"),
        (lambda: as_distribution("service", stats.gamma), "parameters"),
        (lambda: as_distribution("service", 3), "must be a distribution"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(q.ModelError, match=cause):
        make()


def test_the_cdf_of_a_huge_time_is_1():
    assert q.Erlang(2, rate=1e12).cdf(1e300) == q.fit_moments(1e-12, 4).cdf(1e300) == 1
