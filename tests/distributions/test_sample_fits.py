import inspect
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import qlib as q
from qlib.distributions import sample_fits


@pytest.mark.parametrize(
    "truth",
    [
        q.Exponential(mean=3),
        q.Erlang(4, mean=2),
        q.HyperExponential([0.99, 0.01], [1, 0.001]),
        q.Coxian([5, 1], [1]),
        q.Coxian([6, 6, 0.3], [1, 0.2]),
    ],
)
def test_the_fit_is_at_least_as_likely_as_the_truth(truth):
    data = truth.sample(20_000, seed=1)
    fit = q.fit_samples(data, phases=truth.phases)
    likelihood = np.log(fit.pdf(data)).sum()
    assert likelihood > np.log(truth.pdf(data)).sum() - 0.01
    assert fit.log_likelihood == pytest.approx(likelihood, abs=2e-4 * data.size)
    assert np.abs(fit.cdf(data) - truth.cdf(data)).max() < 0.01


def test_a_general_optimiser_finds_nothing_better():
    data = np.random.default_rng(1).lognormal(0, 1.2, 500)

    def loss(z):
        return -np.log(q.Coxian(np.exp(z[:2]), [1 / (1 + np.exp(z[2]))]).pdf(data)).sum()

    best = optimize.minimize(loss, [0, -1, 1], method="Nelder-Mead").fun
    assert -np.log(q.fit_samples(data, 2).pdf(data)).sum() == pytest.approx(best, abs=0.01)


@pytest.mark.filterwarnings("ignore:The fit with")
@given(
    st.lists(st.just(0.0) | st.floats(1e-6, 1e6), min_size=1, max_size=30).filter(any),
    st.integers(1, 4),
    st.sampled_from([2.0**-20, 2.0**20]),
)
def test_the_mean_is_kept_in_any_unit(data, phases, unit):
    fit, scaled = q.fit_samples(data, phases), q.fit_samples(np.multiply(data, unit), phases)
    assert fit.phases == phases
    assert fit.mean() == pytest.approx(np.mean(data))
    assert scaled.generator * unit == pytest.approx(fit.generator)


def test_zeros_and_ties_from_a_coarse_clock_make_no_spike():
    truth = q.Exponential(mean=2)
    fit = q.fit_samples(truth.sample(50_000, seed=1).round(), phases=6)
    x = np.arange(0.5, 10)
    assert fit.cdf(x) == pytest.approx(truth.cdf(x), abs=0.015)


@pytest.mark.filterwarnings("ignore:The fit with")
def test_constant_samples_give_an_erlang():
    assert q.fit_samples([3] * 10, phases=5).scv() == pytest.approx(1 / 5, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The fit with")
def test_one_wild_sample_gets_a_phase_of_its_own():
    data = np.append(q.Exponential(mean=1).sample(100_000, seed=1), 1e9)
    assert q.fit_samples(data, 2).quantile(0.5) == pytest.approx(np.log(2), rel=0.02)


@pytest.mark.filterwarnings("ignore:The fit with")
def test_a_wild_sample_is_fitted_alike_without_the_compiler(monkeypatch):
    data = np.append(np.linspace(1, 2, 100_000), 1e9)
    expected = q.fit_samples(data, phases=2).log_likelihood
    monkeypatch.setattr(sample_fits, "_expect", inspect.unwrap(sample_fits._expect))
    assert q.fit_samples(data, phases=2).log_likelihood == pytest.approx(expected)


def test_the_plot_lays_the_density_over_the_data():
    fit = q.fit_samples(q.Erlang(3, mean=20).sample(50_000, seed=1).round(), 3)
    heights, edges, _ = pickle.loads(pickle.dumps(fit)).plot().patches[0].get_data()
    assert heights == pytest.approx(fit.pdf((edges[1:] + edges[:-1]) / 2), abs=0.004)


@pytest.mark.parametrize(
    ("samples", "phases"),
    [([], 2), ([0, 0], 2), ([1, -1], 2), ([1, np.nan], 2), ([1], 0), ([1], 99)],
)
def test_bad_input(samples, phases):
    with pytest.raises(q.ModelError, match=r"samples|phases"):
        q.fit_samples(samples, phases)


RNG = np.random.default_rng(1)


@pytest.mark.parametrize(
    ("data", "phases", "message"),
    [
        (np.repeat([1, 10], 500) + RNG.normal(0, 0.05, 1000), 3, r"1\.6\d and theirs is 0\.67"),
        (RNG.gamma(10, size=1000), 3, r"at least 1\d phases"),
        (RNG.normal(9, 0.01, 1000), 3, r"Use fit_moments\(9, 0\.001\)"),
        (RNG.lognormal(0, 1.2, 1000), 1, "more phases"),
        (
            np.repeat([1, 12], [800, 200]) + RNG.normal(0, 0.01, 1000),
            2,
            r"differ by up to 0\.[3-5]",
        ),
    ],
)
def test_a_fit_that_is_unlike_its_data_says_so(data, phases, message):
    with pytest.warns(q.ApproximationWarning, match=f"{message}.*Empirical"):
        q.fit_samples(data, phases)


@pytest.mark.parametrize("size", [20, 200, 5000])
@pytest.mark.parametrize("shape", [0.6, 1, 2.5])
def test_an_ordinary_fit_gets_no_warning(size, shape):
    data = np.random.default_rng(size).gamma(shape, size=size)
    assert q.fit_samples(data).mean() == pytest.approx(data.mean())
