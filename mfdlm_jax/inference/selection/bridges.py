"""Stand-ins for missing curves, which move as the observed ones do.

Copies of a neighbour would pass for a calm spell or a moving mean, and hide how one curve leads to the next. So blocks
of principal components are taken for VAR(1)s, simulated with observed innovations, and tied to both ends of each gap.
"""

import numpy as np

from mfdlm_jax.data import components

#: The most components in one VAR, and how many observed steps each of them takes.
_BLOCK, _STEPS_PER_COMPONENT = 8, 7
#: Innovations come from the same day of the week, if that has this many.
_WEEK, _FEWEST_DONORS = 7, 7


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The mean outer product of rows (row, block, component), for each block."""
    return np.einsum("rbi,rbj->bij", left, right) / len(left)


def _donors(steps: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """For each (series, time), a place among `steps`. It is whole weeks away if possible, to keep a weekly pattern."""
    donors = np.empty(chances.shape, int)
    for day in range(_WEEK):
        alike = np.flatnonzero(steps % _WEEK == day)
        alike = alike if len(alike) >= _FEWEST_DONORS else np.arange(len(steps))
        donors[:, day::_WEEK] = alike[(chances[:, day::_WEEK] * len(alike)).astype(int)]
    return donors


def _tied(
    scores: np.ndarray, seen: np.ndarray, shocks: np.ndarray, transition: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """One series (time, block, component), with x[t] = transition x[t-1] + shocks[t] in its gaps."""
    path, since_seen = scores.copy(), np.zeros(len(seen), int)
    for step in np.flatnonzero(~seen[1:]) + 1:
        path[step] = _times(transition, path[step - 1]) + shocks[step]
        since_seen[step] = since_seen[step - 1] + 1
    # Of x at 1, 2, ... steps after an observed one.
    variances = [covariance]
    for _ in range(since_seen.max()):
        variances.append(transition @ variances[-1] @ transition.mT + covariance)
    ends = np.flatnonzero(seen[1:] & ~seen[:-1]) + 1
    lengths = since_seen[ends - 1]
    precisions = {length: np.linalg.pinv(variances[length], hermitian=True) for length in set(lengths)}
    # Matheron's rule: given the end of its gap, a free path gains Cov(x[t], end) Var(end)^-1 times its miss there.
    for end, length in zip(ends, lengths, strict=True):
        miss = path[end] - _times(transition, path[end - 1]) - shocks[end]
        pull = _times(precisions[length], miss)
        for back in range(1, length + 1):
            pull = _times(transition.mT, pull)
            path[end - back] += _times(variances[length - back], pull)
    return path


def _bridged(curves: np.ndarray, seen: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """One outcome's curves (series, time, point), with stand-ins for those that were not `seen`."""
    series, steps = np.nonzero(seen[:, :-1] & seen[:, 1:])
    size = min(len(steps) // _STEPS_PER_COMPONENT, _BLOCK)
    if seen.all() or not size:
        return curves
    mean = curves[seen].mean(0)
    directions = np.linalg.svd(components.stacked(curves[seen] - mean), full_matrices=False)[2]
    directions = np.pad(directions, [(0, -len(directions) % size), (0, 0)])
    scores = ((curves - mean) @ directions.T).reshape(*seen.shape, -1, size)
    before, now = scores[series, steps], scores[series, steps + 1]
    # With the squares of both, as in Burg's method, the VAR cannot explode.
    squares = (_products(before, before) + _products(now, now)) / 2
    transition = _products(now, before) @ np.linalg.pinv(squares, hermitian=True)
    innovations = now - _times(transition, before)
    shocks, covariance = innovations[_donors(steps + 1, chances)], _products(innovations, innovations)
    paths = [_tied(*each, transition, covariance) for each in zip(scores, seen, shocks, strict=True)]
    return np.where(seen[..., None], curves, mean + np.reshape(paths, (*seen.shape, -1)) @ directions)


def bridge_gaps(filled: np.ndarray) -> np.ndarray:
    """Curves (series, time, outcome, point) with none empty. Where too few follow one another, gaps get copies."""
    seen, closed = ~np.isnan(filled[..., 0]), components.close_gaps(filled)
    if seen.all():
        return filled
    # The same data always get the same stand-ins, and outcomes that lack the same curves stay related.
    chances = np.random.default_rng(0).random(filled.shape[:2])
    return np.stack([_bridged(closed[:, :, c], seen[:, :, c], chances) for c in range(seen.shape[2])], axis=2)
