"""The paper's equations, written out one by one, as printed and as corrected."""

import numpy as np
import pytest

import qlib as q
from qlib.reduced import solve_levels

C = 4
SERVICE = q.fit_moments(1, 0.6)


def solved(gap, capacity):
    levels = solve_levels(q.Queue(gap, SERVICE, C, capacity), "paper")
    return levels.conditional, levels.arrival_rate, levels.completion_rate


def off_diagonal(law):
    return law.generator - np.diag(law.generator.diagonal())


def misfit(left, right):
    return np.abs(right / left - 1).max()


def b3(p, w, u, gap, phases, last_term):
    left = p[1, :, 1:] * -(gap.generator.diagonal()[:, None] + SERVICE.generator.diagonal())
    arriving = p[0, :phases, 0] @ gap.exit_rates[:phases] * u[1] / (w[0] * C)
    right = arriving * np.outer(gap.alpha, SERVICE.alpha) + p[1, :, 1:] @ off_diagonal(SERVICE)
    return misfit(left, right + p[2, :, 1:] * w[1] / 2 + off_diagonal(gap).T @ last_term)


def test_b3():
    # Every phase ends at rate 3, so arrivals are Poisson and the equations can hold exactly.
    gap = q.PhaseType([0.5, 0.3, 0.2], [[-4, 1, 0], [2, -7, 2], [0, 1, -4]])
    p, w, u = solved(gap, 8)
    assert b3(p, w, u, gap, 3, p[1, :, 1:]) < 1e-6
    assert b3(p, w, u, gap, 2, p[1, :, 1:]) > 0.05
    assert b3(p, w, u, gap, 3, p[1, :, 1:2]) > 0.05


def test_b1_and_b2():
    gap = q.Exponential(rate=3)
    p, w, u = solved(gap, 8)
    finishing = p[:, 0, 1:] @ SERVICE.exit_rates
    assert (finishing[1] + p[1, 0, 0] * u[1]) * w[0] / u[1] == pytest.approx(3)
    assert finishing[1] * w[0] / u[1] == pytest.approx(3 / C)  # with nu at level 0, which is 0
    right = (finishing[2] + p[2, 0, 0] * u[2]) * w[1] / u[2] + (1 - 1 / C) * u[1]
    assert right == pytest.approx(p[1, 0, 0] * (3 + u[1]))


def test_b8_when_the_capacity_is_the_number_of_servers():
    p, _, u = solved(q.Exponential(rate=3), C)
    busy = p[C, 0, 1:]
    left = busy * ((C - 1) / C * u[C] - SERVICE.generator.diagonal())
    printed = p[C - 1, 0, 1:] * u[C] + busy @ off_diagonal(SERVICE)
    assert misfit(left, printed + p[C - 1, 0, 0] * SERVICE.alpha * u[C]) < 1e-6
    assert misfit(left, printed) > 0.25


def test_the_tagged_server_is_not_busy_its_share():
    queue = q.Queue(q.fit_moments(1 / 6.4, 16), q.fit_moments(1, 4), 8, 24)
    paper, refined = (
        solve_levels(queue, name).conditional[4, :, 1:].sum() for name in ("paper", "refined")
    )
    assert abs(paper - 0.5) > 0.01
    assert refined == pytest.approx(0.5, abs=1e-10)


def test_arrivals_do_not_see_the_time_average():
    queue = q.Queue(q.fit_moments(1 / 6.4, 16), q.Exponential(mean=1), 8)
    state = q.steady_state(queue, "reduced", variant="paper")
    assert state.p_wait == pytest.approx(q.steady_state(queue, "exact").p_wait)
    assert state.p_wait > 1.2 * (1 - state.pmf(range(8)).sum())
