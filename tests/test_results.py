import numpy as np
import pytest

import qlib as q

M = q.Exponential(mean=1)
QUEUE = q.Queue(q.Poisson(0.5), M)
LINE = q.Line(q.Poisson(0.5), [q.Station(M, capacity=3)] * 2)


def flows(mean, **fields):
    return q.FlowTimes(method="closure", mean=mean, variance=mean, _cdf=0, _quantile=0, **fields)


def state(mean):
    rest = dict.fromkeys(["variance_number", "p_empty", "p_all_busy", "p_full"], np.zeros(2))
    return q.Transient(method="exact", time=np.array([1.0, 2]), mean_number=mean, **rest)


@pytest.mark.parametrize(
    "ask",
    [
        lambda **how: q.flow_times(QUEUE, 20, **how),
        lambda **how: q.transient(QUEUE, [1, 2, 3], **how),
        lambda **how: q.steady_state(QUEUE, **how),
        lambda **how: q.steady_state(LINE, **how),
    ],
)
def test_every_kind_of_result_is_tabled_shown_and_drawn(ask):
    exact, simulated = ask(method="exact"), ask(method="simulation", seed=3)
    assert list(exact.to_frame().columns) == list(exact.measures)
    assert set(simulated.half_width) >= set(simulated.measures)
    assert "simulation, seed 3" in repr(simulated)
    assert "<table" in exact._repr_html_()
    comparison = q.compare(simulated, simulated, reference=exact)
    assert list(comparison.errors.index) == ["simulation", "simulation 2"]
    assert comparison.errors.iloc[0, 0] < 5
    ax = comparison.plot()
    assert [line.get_label() for line in ax.lines] == ["exact", "simulation", "simulation 2"]
    assert ax.get_xlabel()
    assert ax.get_ylabel()


def test_a_band_is_as_wide_as_the_half_width():
    ax = flows([1, 2], half_width={"mean": np.array([0.1, 0.5])}).plot(c="red")
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (0.9, 2.5)


def test_errors_follow_their_definitions():
    by_customer = q.compare(flows([1.1, 4]), reference=flows([1, 5])).errors
    assert by_customer["mean"].item() == pytest.approx(15)
    over_peak = q.compare(state([1.5, 4.9]), reference=state([1, 5])).errors
    assert (over_peak["mean_number"].item(), over_peak["p_full"].item()) == (10, 0)


def test_shapes_and_ends_of_cdf_quantile_and_pmf():
    result = q.flow_times(QUEUE, 4, "closure")
    assert (result.cdf(1).shape, result.quantile([0, 0.5, 0.9]).shape) == ((4,), (4, 3))
    assert result.cdf([-1, np.inf]).tolist() == [[0, 1]] * 4
    assert q.steady_state(QUEUE).pmf([-1, 1, 1e15]) == pytest.approx([0, 0.25, 0])
    assert q.steady_state(LINE).pmf(range(4)).sum(axis=1) == pytest.approx([1, 1])


@pytest.mark.parametrize("wrong", [np.nan, np.inf, -0.01])
def test_an_unsound_figure_is_never_returned(wrong):
    with pytest.raises(q.ConvergenceError, match="mean"):
        flows([1, wrong])


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: q.compare(flows([1]), reference=flows([1, 2])), "same customers"),
        (lambda: q.compare(flows([1]), reference=state([1, 2])), "different questions"),
        (lambda: q.compare(reference=flows([1])), "at least one"),
        (lambda: q.compare(3, reference=flows([1])), "not 3"),
        (lambda: flows([1]).quantile(1), "below 1"),
        (lambda: flows([1]).cdf(np.nan), "nan"),
        (lambda: flows([1]).plot(field="median"), "'variance'"),
        (lambda: state([1, 2]).service_level(1), "Use 'simulation'"),
        (lambda: q.steady_state(QUEUE).pmf(1.5), "whole"),
    ],
)
def test_bad_use_names_its_cause(use, cause):
    with pytest.raises(q.ModelError, match=cause):
        use()
