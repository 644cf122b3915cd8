"""Flat coordinates for orthonormal curves, with the density of the uniform law in them."""

import numpy as np
from scipy.special import multigammaln


def _polar(matrices: np.ndarray) -> np.ndarray:
    """The nearest matrices with orthonormal columns."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


class StiefelChart:
    """Coefficients F (basis, factor) as F = polar(centre + complement B) (I + A)(I - A)^-1, for A skew.

    B tilts the span of the curves, which data fix closely, and A turns the curves inside it, which they do not.
    The chart covers the half of the manifold where det(centre'F) > 0. Where data are few, A and B have the tails of a
    tangent, so the coordinates are the inverse hyperbolic sines of their entries.
    """

    def __init__(self, near: np.ndarray) -> None:
        self.n_basis, self.n_factors = near.shape
        self.centre = _polar(near)
        self.complement = np.linalg.svd(self.centre)[0][:, self.n_factors :]
        self.pairs = np.triu_indices(self.n_factors, 1)
        self.size = self.complement.shape[1] * self.n_factors + len(self.pairs[0])

    def covers(self, curves: np.ndarray) -> np.ndarray:
        return np.linalg.det(self.centre.T @ curves) > 0

    def coordinates(self, curves: np.ndarray) -> np.ndarray:
        """Of curves (draw, basis, factor) that the chart covers."""
        inside, identity = self.centre.T @ curves, np.eye(self.n_factors)
        tilt = self.complement.T @ curves @ np.linalg.inv(inside)
        turn = _polar(inside)
        skew = np.linalg.solve(turn + identity, turn - identity)
        return np.arcsinh(np.hstack([skew[:, *self.pairs], tilt.reshape(len(curves), -1)]))

    def curves(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curves at coordinates (draw, size), and the log density there of uniformly distributed curves."""
        size, count = self.centre.shape
        n_pairs = len(self.pairs[0])
        identity = np.eye(self.n_factors)
        entries = np.sinh(coordinates)
        skew = np.zeros((len(coordinates), count, count))
        skew[:, *self.pairs] = entries[:, :n_pairs]
        skew = skew - skew.mT
        tilt = entries[:, n_pairs:].reshape(len(coordinates), size - count, count)
        curves = _polar(self.centre + self.complement @ tilt) @ np.linalg.solve(
            identity - skew, identity + skew
        )
        log_turn = n_pairs * np.log(2) - (count - 1) * np.linalg.slogdet(identity + skew)[1]
        log_tilt = -size / 2 * np.linalg.slogdet(identity + tilt.mT @ tilt)[1]
        log_volume = count * np.log(2) + size * count / 2 * np.log(np.pi) - multigammaln(size / 2, count)
        return curves, log_turn + log_tilt - log_volume + np.log(np.cosh(coordinates)).sum(1)
