"""Faster convergence for the fixed points that tie chains together."""

import numpy as np

from qlib.checks import Array


def mixing_weights(residuals: Array, latest: int) -> Array:
    """Anderson's acceleration: the weights, of sum 1, that most nearly cancel recent residuals."""
    changes = residuals - residuals[latest]
    gram = changes @ changes.T
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    scaled = gram / scale / scale[:, None] + 1e-14 * np.eye(scale.size)
    weights = -np.linalg.solve(scaled, changes @ residuals[latest] / scale) / scale
    weights[latest] += 1 - weights.sum()
    return weights
