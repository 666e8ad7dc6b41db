import numpy as np
import pytest
from scipy import stats

import qlib as q
from qlib.distributions import as_distribution
from qlib.distributions.tables import tabulate


@pytest.mark.parametrize(
    "source",
    [q.Erlang(4, mean=2), q.fit_moments(1e6, 50), stats.gamma(0.1), stats.uniform(1e-6, 1e-6)],
)
def test_a_continuous_table_follows_the_cdf(source):
    law = as_distribution("law", source)
    table, p = tabulate(law), np.linspace(0.001, 0.999, 777)
    assert table.atoms is None
    np.testing.assert_allclose(np.interp(law.quantile(p), table.x, table.p), p, atol=2e-5)
    assert table.variance() == pytest.approx(law.variance(), rel=1e-3)


@pytest.mark.parametrize(
    ("source", "atoms"),
    [
        (q.Deterministic(2), [2]),
        (q.Empirical([3, 0, 3, 1]), [0, 1, 3]),
        (stats.binom(3, 0.4), [0, 1, 2, 3]),
    ],
)
def test_a_discrete_table_has_the_jumps(source, atoms):
    law = as_distribution("law", source)
    table = tabulate(law)
    assert table.atoms.tolist() == atoms
    assert table.variance() == pytest.approx(law.variance())


def test_levels_that_scipy_cannot_invert_are_passed_over():
    table = tabulate(as_distribution("law", stats.zipf(4)))
    assert table.atoms[:3].tolist() == [1, 2, 3]
    assert table.variance() == pytest.approx(stats.zipf(4).var(), rel=1e-2)
