"""The normalising constant of the prior of spline curves, which depends on their number.

It is the mean, over uniform orthonormal curves and the prior of the smoothing, of the product over curves of
smoothing^(rank / 2) exp(-smoothing roughness / 2). Sequential Monte Carlo adds one curve at a time. All that the
next curve needs of the earlier ones is the spectrum of the penalty on their orthogonal complement.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from mfdlm_jax.analysis.evidence.bridge import Estimate

LogPrior = Callable[[np.ndarray], np.ndarray]

_RUNS, _PARTICLES, _SCOUTS = 10, 1000, 16
#: The cells of log smoothing from which it is proposed, and the coarser points at which their worth is computed.
_EDGES = np.linspace(-40.0, 40.0, 8001)
_COARSE = np.linspace(-40.0, 40.0, 81)
_LEAST_EFFECTIVE_SHARE = 0.02


def _envelope(precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The precisions of the angular Gaussian closest to exp(-f' diag(precisions) f / 2) on the unit sphere.

    They differ by the shift that gives a Gaussian the mean square one (Kent, Ganeiber and Mardia 2018), which is
    returned too.
    """
    least = precisions.min(-1, keepdims=True)
    excess, shift = precisions - least, np.ones_like(least)
    for _ in range(10):
        variances = 1 / (excess + shift)
        shift = shift + (variances.sum(-1, keepdims=True) - 1) / (variances**2).sum(-1, keepdims=True)
    return excess + shift, (shift - least)[..., 0]


def _propose_smoothing(
    random: np.random.Generator, spectra: np.ndarray, rank: int, log_prior: LogPrior
) -> tuple[np.ndarray, np.ndarray]:
    """Smoothing parameters from a saddlepoint approximation of their law, and log(prior / proposal)."""
    envelope, shift = _envelope(np.exp(_COARSE)[:, None] * spectra[:_SCOUTS, None])
    worth = 0.5 * (rank * _COARSE + shift - np.log(envelope).sum(-1) - np.log((envelope**-2.0).sum(-1)))
    at_edges = (
        np.array([np.interp(_EDGES, _COARSE, row) for row in worth]) + log_prior(np.exp(_EDGES)) + _EDGES
    )
    cells = np.maximum(at_edges[:, 1:], at_edges[:, :-1])
    chances = np.exp(cells - logsumexp(cells, axis=1, keepdims=True)).mean(0)
    # The root widens the proposal, so that it covers the particles that were not looked at.
    chances = (chances / chances.sum() + np.sqrt(chances) / np.sqrt(chances).sum()) / 2
    cell = random.choice(len(chances), len(spectra), p=chances)
    width = _EDGES[1] - _EDGES[0]
    smoothing = np.exp(_EDGES[cell] + width * random.random(len(spectra)))
    return smoothing, log_prior(smoothing) + np.log(smoothing * width / chances[cell])


def _run(
    random: np.random.Generator, penalty: np.ndarray, rank: int, smoothings: list[float | LogPrior]
) -> tuple[float, float]:
    """One unbiased estimate, as its log, and the smallest effective share of the particles."""
    spectra, total, share = np.tile(penalty, (_PARTICLES, 1)), 0.0, 1.0
    for place, given in enumerate(smoothings):
        size = spectra.shape[1]
        smoothing, log_weights = (
            _propose_smoothing(random, spectra, rank, given)
            if callable(given)
            else (np.full(_PARTICLES, given), np.zeros(_PARTICLES))
        )
        precisions = smoothing[:, None] * spectra
        envelope = _envelope(precisions)[0]
        curves = random.normal(size=spectra.shape) / np.sqrt(envelope)
        curves /= np.linalg.norm(curves, axis=1, keepdims=True)
        log_proposal = np.log(envelope).sum(1) - size * np.log((envelope * curves**2).sum(1))
        log_weights += 0.5 * (rank * np.log(smoothing) - (precisions * curves**2).sum(1) - log_proposal)
        weights = np.exp(log_weights - logsumexp(log_weights))
        total += logsumexp(log_weights) - np.log(_PARTICLES)
        share = min(share, 1 / (_PARTICLES * (weights**2).sum()))
        if place < len(smoothings) - 1:
            kept, copies = np.unique(random.choice(_PARTICLES, _PARTICLES, p=weights), return_inverse=True)
            # Singular values of a root keep the small eigenvalues; the last is that of the curve itself.
            roots = np.sqrt(spectra[kept, :, None]) * (
                np.eye(size) - curves[kept, :, None] * curves[kept, None]
            )
            spectra = np.linalg.svdvals(roots)[copies, :-1] ** 2
    return total, share


def log_constant(
    penalty: np.ndarray, rank: int, smoothings: list[float | LogPrior], random: np.random.Generator
) -> Estimate:
    """For one set of curves, in any order. Each has a fixed smoothing parameter or the log prior of one."""
    values, shares = np.array([_run(random, penalty, rank, smoothings) for _ in range(_RUNS)]).T
    value = logsumexp(values) - np.log(_RUNS)
    error = np.exp(values - value).std(ddof=1) / np.sqrt(_RUNS)
    return Estimate(value, error, bool(np.median(shares) >= _LEAST_EFFECTIVE_SHARE))
