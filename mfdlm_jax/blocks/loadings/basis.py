"""O'Sullivan splines (section 3.1 and 3.2 of the paper), with exact Gram and penalty matrices."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

_DEGREE = 3
#: A spline hides if its mean square over the points is below this share of its mean square over [0, 1].
_HIDDEN = 0.05


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions of tau, of which the loading curves are linear combinations.

    Attributes:
        domain: The range of tau that is mapped to [0, 1].
        constants: What the loadings block needs to know of the basis while sampling.
    """

    domain: np.ndarray
    constants: np.ndarray

    def __call__(self, tau: np.ndarray) -> np.ndarray:
        """The functions at `tau`, (point, basis)."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class SplineBasis(Basis):
    """Cubic splines, orthonormal on [0, 1], whose roughness penalty is diagonal: `constants`.

    The unpenalised functions come first. Past the ends of the domain curves continue linearly, or periodically.
    """

    knots: np.ndarray
    transform: np.ndarray
    periodic: np.ndarray

    def __call__(self, tau: np.ndarray) -> np.ndarray:
        unit = (np.asarray(tau, float) - self.domain[0]) / (self.domain[1] - self.domain[0])
        spline = BSpline(self.knots, self.transform, _DEGREE)
        if self.periodic:
            return spline(unit % 1)
        inside = np.clip(unit, 0, 1)
        return spline(inside) + (unit - inside)[:, None] * spline(inside, nu=1)


def stretched(tau: np.ndarray, domain: np.ndarray, stretch: float) -> np.ndarray:
    """`tau` on a log scale that keeps the ends of `domain`, and is `stretch` times as wide at the first as at the last.

    Past the ends it goes on linearly.
    """
    low, high = domain
    unit, rate = (np.asarray(tau, float) - low) / (high - low), stretch - 1
    inside = np.clip(unit, 0, 1)
    if rate:
        unit = (np.log1p(rate * inside) + (unit - inside) * rate / (1 + rate * inside)) / np.log1p(rate)
    return low + (high - low) * unit


@dataclass(frozen=True, eq=False)
class StretchedBasis(SplineBasis):
    """The same splines, orthonormal and penalised on the scale that `stretched` gives."""

    stretch: np.ndarray

    def __call__(self, tau: np.ndarray) -> np.ndarray:
        return super().__call__(stretched(tau, self.domain, float(self.stretch)))


def _quadrature(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Four Gauss points between each pair of knots: exact for products of cubics."""
    nodes, weights = np.polynomial.legendre.leggauss(_DEGREE + 1)
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def _b_splines(breaks: np.ndarray, periodic: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The knot sequence, the coefficients of the B-splines, and those of the unpenalised functions in them."""
    if not periodic:
        knots = np.pad(breaks, _DEGREE, mode="edge")
        greville = np.convolve(knots[1:-1], np.ones(_DEGREE) / _DEGREE, mode="valid")
        return knots, np.eye(len(greville)), np.column_stack([np.ones_like(greville), greville])
    size = len(breaks) - 1
    index = np.arange(-_DEGREE, size + _DEGREE + 1)
    return (
        breaks[index % size] + index // size,
        np.eye(size)[np.arange(size + _DEGREE) % size],
        np.ones((size, 1)),
    )


def osullivan(interior: np.ndarray, periodic: bool = False) -> tuple[BSpline, np.ndarray, int]:
    """The paper's basis [1, tau, Z] on [0, 1], in which the penalty is diag(0, 0, 1, ..., 1).

    Returns the basis, a matrix whose cross product is its Gram matrix, and the number of unpenalised functions.
    """
    breaks = np.concatenate([[0.0], interior, [1.0]])
    knots, splines, unpenalised = _b_splines(breaks, periodic)
    nodes, weights = _quadrature(breaks)
    # The SVD of a square root of the penalty keeps its small eigenvalues when knots are crowded.
    curvature = np.sqrt(weights)[:, None] * BSpline(knots, splines, _DEGREE)(nodes, nu=2)
    _, singular, directions = np.linalg.svd(curvature, full_matrices=False)
    rank = splines.shape[1] - unpenalised.shape[1]
    basis = BSpline(knots, splines @ np.hstack([unpenalised, directions[:rank].T / singular[:rank]]), _DEGREE)
    return basis, np.sqrt(weights)[:, None] * basis(nodes), unpenalised.shape[1]


def spline_basis(interior: np.ndarray, domain: tuple[float, float], periodic: bool = False) -> SplineBasis:
    """The paper's basis for `interior` knots in (0, 1), turned so that its Gram matrix is the identity too."""
    return _spline_basis(tuple(interior), tuple(domain), periodic)


@functools.lru_cache(maxsize=64)
def _spline_basis(places: tuple[float, ...], domain: tuple[float, ...], periodic: bool) -> SplineBasis:
    """The data sets of a batch mostly ask for the same basis."""
    interior = np.array(places)
    basis, gram_root, n_free = osullivan(interior, periodic)
    orthonormal, triangle = np.linalg.qr(gram_root)
    # Less their linear parts, the penalised functions have the Gram matrix R'R and the identity as penalty.
    turn, singular, _ = np.linalg.svd(triangle[n_free:, n_free:])
    values = np.hstack([orthonormal[:, :n_free], orthonormal[:, n_free:] @ turn])
    breaks = np.concatenate([[0.0], interior, [1.0]])
    nodes, weights = _quadrature(breaks)
    splines = _b_splines(breaks, periodic)[1]
    design = np.sqrt(weights)[:, None] * BSpline(basis.t, splines, _DEGREE)(nodes)
    transform = np.linalg.lstsq(design, values)[0]
    transform = transform @ np.linalg.inv(np.linalg.cholesky((design @ transform).T @ (design @ transform))).T
    penalty = np.concatenate([np.zeros(n_free), singular**-2.0])
    return SplineBasis(np.array(domain, float), penalty, basis.t, splines @ transform, np.array(periodic))


def prune_knots(interior: np.ndarray, points: np.ndarray, fewest: int, periodic: bool = False) -> np.ndarray:
    """Drop knots, one at a time, until no spline can hide between the `points` in [0, 1].

    A spline that is nearly zero at every point costs the fit nothing, so curves would use it to meet their
    orthogonality, and swing in the gaps. If `fewest` knots still leave one, all are kept.
    """

    def hidden(knots: np.ndarray) -> float:
        """Zero if every spline is seen, and larger the more splines hide and the better they do."""
        design = spline_basis(knots, (0.0, 1.0), periodic)(points)
        seen = np.linalg.eigvalsh(design.T @ design / len(points))
        return float(-np.log(np.clip(seen / _HIDDEN, 1e-16, 1)).sum())

    knots = interior
    while hidden(knots) > 0:
        if len(knots) <= fewest:
            return interior
        knots = min((np.delete(knots, place) for place in range(len(knots))), key=hidden)
    return knots
