"""The refined fixed point: the other servers' rate depends on the arrival phase too."""

import numpy as np

from qlib.checks import Array
from qlib.errors import ConvergenceError
from qlib.reduced.balance import Laws, tagged_rate
from qlib.reduced.elimination import solve_frozen

#: The relative change in every rate at which the iteration stops, and the most rounds.
TOLERANCE, MAX_ROUNDS = 1e-11, 400
#: How many earlier rounds Anderson's acceleration combines.
MEMORY = 10


def fixed_point(
    laws: Laws, servers: int, rate: Array, beyond: Array | None = None
) -> tuple[Array, Array, Array, int]:
    """From a first ``rate``, find the one that the tagged server's own behaviour gives back.

    Returns the conditional probabilities, the ratios of the levels, the rate and the rounds.
    """
    first, x = rate, np.log(rate).ravel()
    ceiling = np.log(laws.s.max())
    images: list[Array] = []
    residuals: list[Array] = []
    for rounds in range(1, MAX_ROUNDS + 1):
        p, growth = solve_frozen(laws, servers, np.exp(x).reshape(rate.shape), beyond)
        rate = np.maximum(tagged_rate(p, laws.s, first), 1e-30 * first)
        image = np.log(rate).ravel()
        if np.abs(image - x).max() < TOLERANCE or servers == 1:
            return p, growth, rate, rounds
        images, residuals = [*images[-MEMORY:], image], [*residuals[-MEMORY:], image - x]
        x = np.clip(accelerate(np.array(images), np.array(residuals)), image - 2, ceiling)
    raise ConvergenceError(
        f"The reduced state did not converge in {MAX_ROUNDS} rounds. "
        "Use method='exact' or 'simulation'."
    )


def accelerate(images: Array, residuals: Array) -> Array:
    """Anderson's step: the mixture of recent rounds whose residuals most nearly cancel."""
    changes = residuals[:-1] - residuals[-1]
    gram = changes @ changes.T
    scale = np.sqrt(gram.diagonal()) + 1e-300
    scaled = gram / scale / scale[:, None] + 1e-14 * np.eye(scale.size)
    weights = np.linalg.solve(scaled, changes @ residuals[-1] / scale) / scale
    return images[-1] - weights @ (images[:-1] - images[-1])
