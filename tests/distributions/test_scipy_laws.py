"""A spread of SciPy's families, through every method that takes general laws."""

import copy
import math
import pickle
import warnings
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats

import qlib as q
from qlib.distributions import as_distribution


class Ramp(stats.rv_continuous):
    """A user's own law, which gives its density and nothing else."""

    def _pdf(self, x):
        return x / 2


class Slow(stats.rv_continuous):
    """And one that gives only its cdf."""

    def _cdf(self, x):
        return 1 - (1 + x) ** -2.5


def on(values, chances):
    """Expectations under a law that takes these values."""
    return lambda f: f(np.asarray(values, float)) @ np.asarray(chances)


def whole(law, loc=0.0):
    k = np.arange(10**5 * 3)
    return on(k + loc, law.pmf(k))


def density(law, *edges):
    """Expectations by quadrature between these edges."""

    def expect(f):
        spans = pairwise(edges)
        return sum(
            integrate.quad(lambda x: f(x) * law.pdf(x), *span, limit=200)[0] for span in spans
        )

    return expect


MIXED = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=5, b=6)], weights=[0.7, 0.3])
CUT = stats.truncate(stats.Normal(mu=1, sigma=2), lb=0)
HISTOGRAM = stats.rv_histogram(([3, 0, 1], [0, 1, 2, 3]))
TABLE = stats.rv_discrete(values=([0.3, 1.7, 4.1], [0.5, 0.3, 0.2]))
CONTINUOUS = {
    "mixed": (MIXED, 0, 1, 5, 6),
    "truncated": (CUT, 0, np.inf),
    "narrow": (stats.truncate(stats.Normal(mu=3600, sigma=10), lb=0), 3400, 3800),
    "histogram": (HISTOGRAM, 0, 1, 2, 3),
    "own": (Ramp(a=0, b=2)(), 0, 2),
    "shifted": (stats.expon(2, 0.5), 2, np.inf),
    "u-shaped": (stats.beta(0.5, 0.5, scale=3), 0, 3),
    "steep": (stats.weibull_min(0.7), 0, 1, np.inf),
    "no inverse": (stats.foldnorm(1), 0, np.inf),
    "heavy": (stats.lomax(4.5), 0, 1, np.inf),
    "newer": (2 * stats.make_distribution(stats.gamma)(a=3) + 1, 1, np.inf),
}
LAWS = {name: (law, density(law, *edges)) for name, (law, *edges) in CONTINUOUS.items()} | {
    "newer binomial": (stats.Binomial(n=4, p=0.3), whole(stats.binom(4, 0.3))),
    "newer poisson": (stats.make_distribution(stats.poisson)(mu=3), whole(stats.poisson(3))),
    "long geometric": (stats.geom(1 / 600), whole(stats.geom(1 / 600))),
    "sparse geometric": (stats.geom(1 / 6000), whole(stats.geom(1 / 6000))),
    "shifted poisson": (stats.poisson(2, 0.1), whole(stats.poisson(2), 0.1)),
    "far poisson": (stats.poisson(10**4), whole(stats.poisson(10**4))),
    "zipf": (stats.zipf(6), whole(stats.zipf(6))),
    "table": (TABLE, on(TABLE.xk, TABLE.pk)),
}
every_law = pytest.mark.parametrize(("source", "expect"), LAWS.values(), ids=LAWS)


@every_law
def test_moments_and_transform(source, expect):
    law = as_distribution("law", source)
    for k in (1, 2, 3):
        assert law.moment(k) == pytest.approx(expect(lambda x, k=k: x**k), rel=1e-6)
    for s in np.array([0, 0.01, 1, 5]) / law.mean():
        assert law.lst(s) == pytest.approx(expect(lambda x, s=s: np.exp(-s * x)), rel=1e-6)


@every_law
def test_a_quantile_is_where_the_cdf_gets_there(source, expect):
    law, p = as_distribution("law", source).scaled(0.1), np.linspace(0.011, 0.999, 40)
    x = law.quantile(p)
    assert (law.cdf(x) >= p - 1e-9).all()
    assert (law.cdf(x * (1 - 1e-6) - 1e-9) < p).all()


@every_law
def test_a_copy_is_equal(source, expect):
    queue = q.Queue(q.Poisson(1), source)
    assert copy.deepcopy(queue) == queue == pickle.loads(pickle.dumps(queue))
    assert hash(queue) == hash(q.Queue(q.Poisson(1), source))
    assert queue != q.Queue(q.Poisson(1), queue.service.scaled(1 + 1e-9))


@every_law
def test_as_a_service_it_meets_pollaczek_and_khinchine(source, expect):
    mean = expect(lambda x: x)
    queue = q.Queue(q.Poisson(0.3 / mean), source)
    flow = mean + 0.3 / mean * expect(lambda x: x**2) / (2 * 0.7)
    line = q.Line(queue.arrival, [q.Station(source)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*needs phase types")
        for model, method in [(queue, "formula"), (queue, "reduced"), (line, "windows")]:
            fitted = method != "formula" and queue.service.scv() < 0.05
            found = q.steady_state(model, method).mean_flow_time
            assert found == pytest.approx(flow, rel=0.01 if fitted else 1e-6), method
    state = q.steady_state(queue, "simulation", seed=1, customers=5000)
    assert state.mean_flow_time == pytest.approx(flow, abs=2 * state.half_width["mean_flow_time"])
    assert q.flow_times(queue, 60, "lattice").mean[-1] == pytest.approx(flow, rel=5e-4)
    assert q.flow_times(queue, 40, "closure").mean[-1] == pytest.approx(flow, rel=0.02)
    cloud = q.flow_times(queue, 40, "particles", seed=1, particles=1024)
    assert cloud.mean[-1] == pytest.approx(flow, abs=3 * cloud.half_width["mean"][-1] + 1e-3 * flow)


@every_law
def test_as_gaps_it_meets_the_formula_for_exponential_service(source, expect):
    mu = 3 / expect(lambda x: x)
    queue = q.Queue(source, q.Exponential(rate=mu))
    state = q.steady_state(queue, "formula")
    sigma = state.p_wait
    assert sigma == pytest.approx(expect(lambda x: np.exp(-mu * (1 - sigma) * x)), rel=1e-6)
    flow = 1 / (mu * (1 - sigma))
    assert q.flow_times(queue, 60, "lattice").mean[-1] == pytest.approx(flow, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "index"),
    [
        (stats.pareto(2.5, scale=1e-9), 2.5),
        (stats.fisk(2, loc=100), 2),
        (stats.invweibull(1.5), 1.5),
        (stats.betaprime(2, 3), 3),
        (stats.zipf(3, loc=0.1), 2),
        (Slow(a=0)(), 2.5),
        (stats.yulesimon(2.5), 2.5),
        (stats.exp(stats.make_distribution(stats.gamma)(a=1) / 2.5), 2.5),
        (stats.Mixture([stats.Uniform(a=0, b=1), stats.make_distribution(stats.pareto)(b=3)]), 3),
        (stats.truncpareto(1.1, 1e9), math.inf),
        (stats.weibull_min(0.2), math.inf),
        (stats.geom(1e-9), math.inf),
    ],
)
def test_the_tail_decides_which_moments_exist(source, index):
    law = as_distribution("law", source)
    assert law.tail_index == pytest.approx(index)
    if index < math.inf:
        assert law.moment(math.ceil(index) - 1) > 0
        with pytest.raises(q.ModelError, match="infinite"):
            law.moment(math.ceil(index))


@pytest.mark.parametrize("source", [stats.zipf(3.05), stats.geom(1e-9), stats.randint(5, 10**7)])
def test_a_very_long_discrete_law_keeps_its_moments(source):
    law = as_distribution("law", source)
    assert (law.mean(), law.variance()) == pytest.approx(source.stats("mv"), rel=1e-6)


@pytest.mark.parametrize(
    "source",
    [stats.exp(stats.make_distribution(stats.gamma)(a=1) / 0.9), stats.zipf(2), stats.kappa3(1)],
)
def test_an_infinite_mean_is_refused(source):
    with pytest.raises(q.ModelError, match=r"service: The mean of .* is infinite"):
        q.Queue(q.Poisson(1), source)
