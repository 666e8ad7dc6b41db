"""The lattice method, held to its promise of 0.02%."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import qlib as q
from qlib.lattice import add, discretise
from qlib.lattice.solve import common_unit

PROMISE = 2e-4


def lattice(gap, service, customers, initial=0):
    return q.flow_times(q.Queue(gap, service), customers, "lattice", initial)


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=PROMISE)


@pytest.mark.parametrize(
    ("gap", "service", "initial"),
    [
        (q.Poisson(0.9), q.Exponential(mean=1), 0),
        (q.fit_moments(2e6, 4), q.fit_moments(1.8e6, 8), 7),
        (q.Erlang(4, mean=2e-6), q.Erlang(10, mean=2.4e-6), 0),
        (q.Poisson(1e-3), q.fit_moments(1, 20), 1),
        (q.Poisson(100), q.Exponential(mean=1), 300),
    ],
    ids=str,
)
def test_against_the_exact_chain(gap, service, initial):
    result = lattice(gap, service, 40, initial)
    exact = q.flow_times(q.Queue(gap, service), 40, "exact", initial)
    close(result.mean, exact.mean)
    close(result.variance, exact.variance)
    times = exact.quantile([0.1, 0.5, 0.999])
    close(result.quantile([0.1, 0.5, 0.999]), times)
    np.testing.assert_allclose(result.cdf(times[-1]), exact.cdf(times[-1]), atol=PROMISE / 10)


@pytest.mark.parametrize(
    "service",
    [
        q.Deterministic(0.7),
        stats.uniform(0.2, 1),
        stats.gamma(0.3, scale=2),
        stats.lognorm(0.6, scale=0.5),
        q.Empirical([0, 0.1, math.pi / 4, 1.9]),
    ],
    ids=["constant", "uniform", "gamma", "lognormal", "data"],
)
def test_a_long_run_ends_at_pollaczek_khinchine(service):
    law = q.Queue(q.Poisson(1), service).service
    result, idle = lattice(q.Poisson(1), service, 10**6), 1 - law.mean()
    wait = law.moment(2) / (2 * idle)
    close(result.mean[-1], wait + law.mean())
    close(result.variance[-1], wait**2 + law.moment(3) / (3 * idle) + law.variance())


def test_m_d_1_has_erlangs_distribution_of_the_wait():
    def erlang(t):
        terms = [
            (0.6 * (k - t)) ** k / math.factorial(k) * math.exp(0.6 * (t - k)) for k in range(9)
        ]
        return 0.4 * sum(terms[: int(t) + 1])

    result = lattice(q.Poisson(0.6), q.Deterministic(1), 500)
    waits = np.array([0, 0.001, 0.4, 1.5, 3.3])
    close(result.cdf(1 + waits)[-1], [erlang(t) for t in waits])
    assert result.cdf(0.9999).max() < 1e-12
    close(result.quantile([0.01, 0.39])[-1], 1)


@pytest.mark.parametrize(
    ("gaps", "services"),
    [([1.0], [0.3, 0.7, 1.9]), ([0.5, 2**0.5], [0.3, math.pi / 2]), ([0, 2.5], [1.1])],
)
def test_discrete_laws_against_every_path(gaps, services):
    result = lattice(q.Empirical(gaps), q.Empirical(services), 6, initial=1)
    waits = np.array(services)
    for n in range(6):
        flows = np.add.outer(waits, services).ravel()
        close([result.mean[n], result.variance[n] + 1], [flows.mean(), flows.var() + 1])
        waits = np.subtract.outer(flows, gaps).ravel().clip(0)
    if result.details["error"] == 0:
        times = np.unique(flows.round(9))
        close(result.cdf(times)[-1], (flows.round(9)[:, None] <= times).mean(axis=0))
        close(result.quantile(0.37)[-1], np.quantile(flows, 0.37, method="inverted_cdf"))


@pytest.mark.parametrize("source", [stats.pareto(2.2), stats.lognorm(2)], ids=["pareto", "lognorm"])
def test_a_heavy_tail_against_quadrature(source):
    """Against one exponential gap, E[(x - G)+] and E[((x - G)+)^2] are known for each x."""
    rate, (mean, variance) = 0.7 / source.mean(), source.stats()
    transform = source.expect(lambda x: np.exp(-rate * x))
    wait = mean - (1 - transform) / rate
    square = variance + mean**2 - 2 * wait / rate
    result = lattice(q.Poisson(rate), source, 12)
    close([result.mean[1], result.variance[1]], [wait + mean, square - wait**2 + variance])
    levels = [0.5, 0.99, 1 - 1e-6]
    close(result.quantile(levels)[0], source.ppf(levels))


def test_a_heavy_tail_does_not_depend_on_where_it_leaves_the_lattice():
    short, long = (lattice(q.Poisson(0.5), stats.pareto(2.2), n, initial=3) for n in (10, 60))
    close(short.mean, long.mean[:10])
    close(short.variance, long.variance[:10])


def test_gaps_need_no_variance():
    gap = stats.lomax(1.5, scale=0.5)
    wait = integrate.quad(gap.cdf, 0, 1)[0]
    close(lattice(gap, q.Deterministic(1), 30).mean[1], 1 + wait)


def test_overload_against_spitzers_identity():
    """The mean wait of customer n + 1 is the sum over k up to n of E[(k - Gamma_k)+] / k."""
    k, rate = np.arange(1, 10**5), 1.5
    terms = special.gammainc(k, rate * k) - special.gammainc(k + 1, rate * k) / rate
    result = lattice(q.Poisson(rate), q.Deterministic(1), 10**5)
    close(result.mean[1:], 1 + np.cumsum(terms))
    close(np.diff(result.variance)[1000:], 1 / rate**2)


@pytest.mark.parametrize("gap", [0, 1, 2**0.5])
@pytest.mark.parametrize("service", [0, 1.2])
def test_constant_times(gap, service):
    result, wait = lattice(q.Deterministic(gap), q.Deterministic(service), 20, 2), 2 * service
    for n in range(20):
        assert result.mean[n] == result.quantile(0.5)[n] == pytest.approx(wait + service)
        wait = max(wait + service - gap, 0)
    assert not result.variance.any()
    assert result.cdf(result.mean).diagonal().all()


def test_what_it_refuses():
    with pytest.raises(q.ModelError, match="infinite"):
        lattice(q.Poisson(0.1), stats.pareto(1.5), 10)
    with pytest.raises(q.TooLargeError, match="particles"):
        lattice(q.Poisson(1), q.Exponential(mean=1), 10**7)
    with pytest.raises(q.ModelError, match="spacings"):
        add(discretise(q.Deterministic(1), 1), discretise(q.Deterministic(1), 0.5))


def test_a_result_can_be_pickled():
    result = lattice(q.Poisson(1), stats.uniform(0, 1.5), 5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).cdf(1.0), result.cdf(1.0))


@given(st.lists(st.floats(0, 50), min_size=1, max_size=8), st.floats(0.01, 10))
def test_discretising_keeps_mass_and_mean(values, spacing):
    law = discretise(q.Empirical(values), spacing)
    assert law.mass.min() > -1e-11
    np.testing.assert_allclose(law.moments()[:2], [1, np.mean(values)], atol=1e-7)


@given(st.lists(st.integers(1, 500), min_size=1, max_size=6), st.floats(1e-6, 1e6))
def test_the_common_unit_is_the_greatest_common_divisor(counts, unit):
    found = common_unit(np.array(counts) * unit, unit / 2)
    assert found == pytest.approx(math.gcd(*counts) * unit)
