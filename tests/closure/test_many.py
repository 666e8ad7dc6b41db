"""The closure for two and three servers and for the tandem, through the public interface."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qlib as q
from benchmarks.closure_many import other_cases, table_rows, tandem
from qlib.closure import discretise, empty
from qlib.closure.many_servers.paper import await_arrival, serve_first

fit = q.fit_moments
both = pytest.mark.parametrize("variant", ["paper", "refined"])
ROWS = {f"{row.table} {row.label}": (row, model) for row, model in table_rows()}
MODELS = [
    q.Queue(fit(1, 0.5), fit(1.8, 2), 2),
    q.Queue(q.Poisson(1), fit(2.7, 0.5), 3),
    tandem(q.Poisson(0.5), fit(1.5, 2), fit(3, 0.5)),
]


def closure(model, customers, variant="refined"):
    return q.flow_times(model, customers, method="closure", variant=variant)


def errors(result, reference):
    return q.compare(result, reference=reference).errors.iloc[0].to_numpy()


@pytest.mark.parametrize(
    "names",
    [
        ["2a M/E2 (rho=0.9)", "2a M/M (rho=0.5)", "2a CS4/CS8 (rho=0.9)"],
        ["2b E2/E4 (rho=0.9)", "2b E2/CS2 (rho=0.66)"],
        ["3 CS2->CS4 (rho=0.9)", "3 M->M (rho=0.5)"],
    ],
)
@pytest.mark.filterwarnings("ignore:.*can miss by 10%")
def test_the_papers_variant_is_within_six_percent(names):
    models = [ROWS[name][1] for name in names]
    found = [errors(closure(m, 80, "paper"), q.flow_times(m, 80, "exact"))[0] for m in models]
    assert np.mean(found) < 6


@pytest.mark.parametrize(
    "name", ["2a CS4/CS8 (rho=0.9)", "2b CS4/CS8 (rho=0.9)", "3 CS2->CS4 (rho=0.9)"]
)
def test_refined_on_the_hardest_row_of_each_table(name):
    row, model = ROWS[name]
    result = closure(model, 200)
    assert (errors(result, q.flow_times(model, 200, "exact")) < [1, 2]).all()
    assert result.mean[-10:].mean() == pytest.approx(row.long_sim_mean, rel=0.02)


@pytest.mark.parametrize("model", other_cases().values(), ids=other_cases())
def test_refined_outside_the_tables(model):
    assert (errors(closure(model, 60), q.flow_times(model, 60, seed=1)) < [2, 4]).all()


def test_refined_does_not_drift_from_erlang_c():
    settled = closure(q.Queue(q.Poisson(1), fit(1.6, 1), 2), 700).mean[-200:]
    assert settled == pytest.approx(np.full(200, 1.6 / (1 - 0.8**2)), rel=0.01)


def test_the_tandem_settles_to_the_product_form():
    result = closure(tandem(q.Poisson(0.5), fit(1, 1), fit(2, 1)), 80)
    assert result.details["station_mean"][-1] == pytest.approx([2, 8 / 3], rel=0.01)
    assert result.details["station_mean"].sum(axis=1) == pytest.approx(result.mean)
    assert result.variance[-1] == pytest.approx(4 + 56 / 9, rel=0.02)


def test_departures_are_an_idle_time_and_one_service_apart():
    # In a settled M/M/1 queue at load 0.5 with mean service 1, they are 2 apart on average.
    work, gap, service = (discretise(q.Exponential(mean=mean)) for mean in (2, 2, 1))
    state = serve_first(empty(3), work)
    state.points[1:] = 1000
    after = serve_first(await_arrival(state, gap), service)
    assert 1000 - after.mean()[1] == pytest.approx(2, rel=2e-3)
    # As printed, the idle time gives way to the previous service wherever that is longer.
    previous, wait, gaps = np.random.default_rng(0).exponential([1, 2, 2], (200_000, 3)).T
    wait[::2] = 0
    idle = np.maximum(gaps - wait - previous, 0)
    assert idle.mean() + 1 == pytest.approx(2, abs=0.02)
    assert np.maximum(previous, idle).mean() + 1 == pytest.approx(2.75, abs=0.02)


@pytest.mark.parametrize("model", MODELS)
def test_cdf_and_quantile_against_exact(model):
    result, exact = closure(model, 40), q.flow_times(model, 40, "exact")
    times, levels = np.linspace(0, 40, 21), [0.1, 0.5, 0.9, 0.99]
    assert np.abs(result.cdf(times) - exact.cdf(times)).max() < 0.01
    assert result.quantile(levels) == pytest.approx(exact.quantile(levels), rel=0.03)


@both
@pytest.mark.parametrize("model", MODELS)
def test_cdf_agrees_with_the_mean_and_the_quantile(model, variant):
    result = pickle.loads(pickle.dumps(closure(model, 8, variant)))
    times = np.linspace(0, 150, 1501)
    cdf = result.cdf(times)
    assert (np.diff(cdf) >= 0).all()
    assert np.trapezoid(1 - cdf, times) == pytest.approx(result.mean, rel=1e-3)
    assert result.cdf(result.quantile(0.9)).diagonal() == pytest.approx(np.full(8, 0.9))
    assert result.quantile([]).shape == (8, 0)


@both
@pytest.mark.parametrize("servers", [2, 3])
@pytest.mark.parametrize("service", [fit(2, 4), stats.uniform(0, 4), q.Empirical([1, 5])])
def test_the_first_customers_do_not_wait(service, servers, variant):
    queue = q.Queue(q.Poisson(1), service, servers)
    for customers in (1, servers):
        result = closure(queue, customers, variant)
        assert result.mean == pytest.approx([queue.service.mean()] * customers)
        assert result.variance == pytest.approx([queue.service.variance()] * customers)
        assert result.cdf(1) == pytest.approx([queue.service.cdf(1)] * customers, abs=1e-6)


@both
def test_constant_times_give_the_one_path(variant):
    gap, service = q.Deterministic(1), q.Deterministic(2.5)
    result = closure(q.Queue(gap, service, 2), 6, variant)
    assert result.mean == pytest.approx([2.5, 2.5, 3, 3, 3.5, 3.5])
    assert result.variance == pytest.approx(np.zeros(6))
    assert result.cdf(3).tolist() == [1, 1, 1, 1, 0, 0]
    line = tandem(gap, q.Deterministic(1.1), service)
    assert closure(line, 4, variant).mean == pytest.approx([3.6, 3.7, 4.1, 4.2])


@both
@pytest.mark.parametrize("model", [q.Queue(fit(1, 1), q.Deterministic(0), 2), MODELS[2]])
def test_the_result_names_its_method(model, variant):
    assert closure(model, 3, variant).label == f"closure ({variant})"


@both
@settings(max_examples=6, deadline=None)
@given(st.sampled_from([1e-6, 0.37, 1e6]), st.integers(1, 3), st.sampled_from([0.01, 0.9, 3]))
def test_rescaling_time_rescales_the_answer(variant, unit, servers, load):
    def run(unit):
        gap, service = fit(unit, 2), fit(load * servers * unit, 0.5)
        model = q.Queue(gap, service, servers) if servers > 1 else tandem(gap, service, service)
        return closure(model, 10, variant)

    plain, scaled = run(1), run(unit)
    assert scaled.mean / unit == pytest.approx(plain.mean, rel=1e-8)
    assert scaled.variance / unit**2 == pytest.approx(plain.variance, rel=1e-8)


@both
def test_nearly_idle_servers_give_the_service_time(variant):
    service = fit(0.03, 0.5)
    flow = closure(q.Queue(fit(1, 2), service, 3), 10, variant)
    assert flow.mean == pytest.approx(service.mean(), rel=1e-3)
    assert flow.variance == pytest.approx(0.5 * service.mean() ** 2, rel=1e-3)


@pytest.mark.parametrize("servers", [[1], [1, 1], [2, 1], [1, 3], [1, 2, 2]])
def test_other_lines_are_refused(servers):
    line = q.Line(q.Poisson(1), [q.Station(fit(0.5, 1), count) for count in servers])
    with pytest.raises(q.UnsupportedError, match=r"one server feeding two.*simulation"):
        closure(line, 5)


def test_bad_input_is_refused():
    with pytest.raises(q.ModelError, match="variant must be one of"):
        closure(MODELS[2], 5, "best")
    with pytest.raises(q.ModelError, match="Moment 3"):
        closure(q.Queue(q.Poisson(1), stats.pareto(2.5), 2), 5)
    with pytest.raises(q.TooLargeError, match="simulation"):
        closure(MODELS[0], 10**6)
