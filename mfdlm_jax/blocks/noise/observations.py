"""Curves as the arrays that the noise blocks read: projected on the basis once, or cell by cell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.data import Curves
from mfdlm_jax.data.beside import EXPOSURES, HALF_COUNT, WEIGHTS, cells_of
from mfdlm_jax.data.components import patterns_of
from mfdlm_jax.kernels.projection import Loadings, PerCurve, Projection, by_outcome, per_curve
from mfdlm_jax.kernels.system import Factors
from mfdlm_jax.runtime.hints import once

#: The fields, of `Cells` and of `Projection`, that have a row for each pattern of observed points.
_PER_PATTERN = ("root", "gram", "seen", "previous", "following", "gap", "continued", "weight")
#: Those that have neither that axis nor one of time.
_PER_POINT = ("design", "tau")
_EXACT_COUNT = 1e8


class Cells(NamedTuple):
    """Every cell, with outcomes padded to the same number of points and missing values set to zero.

    For each pattern of observed points, `previous` and `following` index the neighbouring observed points (one
    past the end where none follows), and `gap` is the distance to the previous one (zero where there is none).
    Where noise persists, a pattern also says which points are `continued`: observed at the time before too.
    Outcomes on the same points have one `design`, so that a single product serves them all.
    Known weights are part of a pattern too. The values of `counts` are log((count + 1/2) / exposure).
    """

    design: Float[Array, "#outcome point basis"]
    values: Float[Array, "series time outcome point"]
    pattern: Int[Array, "series time outcome"]
    seen: Float[Array, "outcome pattern point"]
    previous: Int[Array, "outcome pattern point"]
    following: Int[Array, "outcome pattern point"]
    gap: Float[Array, "outcome pattern point"]
    count: PerCurve  # type: ignore[assignment]
    tau: Float[Array, "outcome point"]
    continued: Float[Array, "outcome pattern point"]
    weight: Float[Array, "outcome pattern point"] | None = None
    counts: Float[Array, "series time outcome point"] | None = None

    @property
    def basis(self) -> Float[Array, "outcome point basis"]:
        return jnp.broadcast_to(self.design, (*self.tau.shape, self.design.shape[2]))

    @property
    def precision(self) -> Float[Array, "outcome pattern point"]:
        """The known part of each cell's precision, which is zero if it is missing."""
        return self.seen if self.weight is None else self.weight

    @property
    def own_patterns(self) -> Int[Array, "series time outcome"]:
        """For tables in which every curve is a pattern of its own."""
        shape = self.count.shape
        return jnp.broadcast_to(jnp.arange(shape[0] * shape[1]).reshape(*shape[:2], 1), shape)

    def by_curve(self, cells: Array) -> Float[Array, "outcome curve point"]:
        """(series, time, outcome, point) as such a table."""
        return jnp.broadcast_to(cells, self.values.shape).reshape(-1, *self.tau.shape).swapaxes(0, 1)

    def shifted(self, shift: Array) -> "Cells":
        return self._replace(values=(self.values + shift) * per_curve(self.seen, self.pattern))

    def less(self, mean: Float[Array, "*time outcome point"]) -> "Cells":
        """The cells less a curve for each outcome, or for each time too."""
        mean = mean if mean.ndim == 3 else mean[None]
        return self._replace(values=once((self.values - mean[None]) * per_curve(self.seen, self.pattern)))

    def gram(self, precision: Float[Array, "outcome pattern point"]) -> Array:
        """Phi' diag(precision) Phi, for each outcome and pattern."""
        size = self.design.shape[2]
        if precision.shape[1] <= size and len(precision) == len(self.design):
            return (self.design[:, None] * precision[..., None]).mT @ self.design[:, None]
        outer = (self.design[..., None] * self.design[:, :, None]).reshape(*self.design.shape[:2], -1)
        rows = precision.reshape(len(outer), -1, precision.shape[2])
        return (rows @ outer).reshape(*precision.shape[:2], size, size)

    def residuals(self, loadings: Loadings, factors: Factors) -> Array:
        """(series, time, outcome, point), zero where a cell is missing."""
        fitted = by_outcome(factors, (self.design @ loadings).mT)
        return (self.values - fitted) * per_curve(self.seen, self.pattern)


def _weighted_patterns(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `patterns_of`, with each curve's weights after its mask."""
    rows = np.concatenate([~np.isnan(values), np.nan_to_num(weights)], axis=2)
    distinct, which = np.unique(rows.reshape(-1, rows.shape[2]), axis=0, return_inverse=True)
    return distinct, which.reshape(rows.shape[:2])


def _all_patterns(
    cells: Sequence[np.ndarray], weights: Sequence[np.ndarray] | None = None
) -> tuple[list[np.ndarray], np.ndarray, int]:
    """Each outcome's patterns, the index of each curve, and a count rounded up so that like data compile once."""
    found = map(patterns_of, cells) if weights is None else map(_weighted_patterns, cells, weights)
    masks, indices = zip(*found, strict=True)
    most = max(map(len, masks))
    size = min(1 << (most - 1).bit_length(), indices[0].size)
    return list(masks), np.stack(indices, axis=2).astype(np.int32), size


def _compact(pattern: np.ndarray) -> np.ndarray:
    """Drop the series axis if all series are alike, which lets them share a factorisation."""
    if not pattern.any():
        return pattern[:1, :1]
    return pattern[:1] if (pattern == pattern[:1]).all() else pattern


def _counts(data: Curves) -> np.ndarray:
    return np.stack([(~np.isnan(values)).sum(2) for values in data.values], axis=2).astype(float)


def project(data: Curves, basis: Basis) -> Projection:
    """Reduce each curve to its coordinates in the span of the basis, and what is left over."""
    masks, pattern, n_patterns = _all_patterns(data.values)
    size = basis(data.grid[:1]).shape[1]
    root = np.zeros((len(masks), n_patterns, size, size))
    coordinates, linear = np.zeros((2, *pattern.shape, size))
    remainder = np.zeros(pattern.shape)
    for outcome, (tau, values) in enumerate(zip(data.tau, data.values, strict=True)):
        design = basis(tau)
        for index, mask in enumerate(masks[outcome]):
            rows = pattern[:, :, outcome] == index
            curves = values[rows][:, mask]
            orthonormal, triangle = np.linalg.qr(design[mask])
            inside = curves @ orthonormal
            root[outcome, index, : len(triangle)] = triangle
            coordinates[rows, outcome, : len(triangle)] = inside
            linear[rows, outcome] = inside @ triangle
            remainder[rows, outcome] = ((curves - inside @ orthonormal.T) ** 2).sum(1)
    squares = remainder + (coordinates**2).sum(3)
    arrays: Any = (
        root,
        _compact(pattern),
        coordinates,
        linear,
        remainder,
        root.mT @ root,
        squares,
        _counts(data),
    )
    return Projection(*arrays)


def _beside_previous(values: np.ndarray) -> np.ndarray:
    """Each curve, and after it the same again but missing wherever the curve before is."""
    before = np.pad(values[:, :-1], [(0, 0), (1, 0), (0, 0)], constant_values=np.nan)
    return np.concatenate([values, values + before], axis=2)


def _known_weights(data: Curves) -> list[np.ndarray] | None:
    """A value that a forecast is given has no weight of its own, and takes the median."""
    if WEIGHTS not in data.beside:
        return None
    known = data.beside[WEIGHTS]
    pairs = zip(cells_of(known, data), data.values, strict=True)
    typical = np.nan_to_num(
        pd.Series(np.concatenate([own.ravel() for own in known.values])).median(), nan=1.0
    )
    return [np.where(np.isnan(own), typical, own) + 0 * values for own, values in pairs]


def _whole_counts(data: Curves, n_points: int) -> np.ndarray | None:
    """The counts behind the logs in `data`. A rate that a forecast is given counts as all but exact."""
    if EXPOSURES not in data.beside:
        return None
    counts = []
    for exposure, values in zip(cells_of(data.beside[EXPOSURES], data), data.values, strict=True):
        own = np.where(np.isnan(exposure), _EXACT_COUNT, exposure * np.exp(values) - HALF_COUNT) + 0 * values
        counts.append(grown(np.nan_to_num(own).round(9).clip(0), (*own.shape[:2], n_points)))
    return np.stack(counts, axis=2)


def gather_cells(data: Curves, basis: Basis, persistent: bool = False) -> Cells:
    """Lay out every cell, with the neighbours of each observed point."""
    weights = _known_weights(data)
    masks, pattern, n_patterns = _all_patterns(
        [*map(_beside_previous, data.values)] if persistent else data.values, weights
    )
    n_points = max(map(len, data.tau))
    design = np.zeros((len(masks), n_points, basis(data.grid[:1]).shape[1]))
    places = np.full(design.shape[:2], data.grid[-1])
    cells = np.zeros((*pattern.shape, n_points))
    seen, gap, continued, weight = np.zeros((4, len(masks), n_patterns, n_points))
    previous = np.zeros(seen.shape, np.int32)
    following = np.full(seen.shape, n_points, np.int32)
    for outcome, (tau, values) in enumerate(zip(data.tau, data.values, strict=True)):
        design[outcome, : len(tau)] = basis(tau)
        places[outcome, : len(tau)] = tau
        cells[:, :, outcome, : len(tau)] = np.nan_to_num(values)
        for index, mask in enumerate(masks[outcome]):
            points = np.flatnonzero(mask[: len(tau)])
            seen[outcome, index, points] = 1.0
            continued[outcome, index, np.flatnonzero(mask[len(tau) :][: len(tau) * persistent])] = 1.0
            weight[outcome, index, points] = mask[-len(tau) :][points]
            previous[outcome, index, points[1:]] = points[:-1]
            following[outcome, index, points[:-1]] = points[1:]
            gap[outcome, index, points[1:]] = np.diff(tau[points])
    arrays: Any = (
        design[:1] if (design == design[0]).all() else design,
        cells,
        _compact(pattern),
        seen,
        previous,
        following,
        gap,
        _counts(data),
        places,
        continued,
        None if weights is None else weight,
        _whole_counts(data, n_points),
    )
    return Cells(*arrays)


def grown(array: np.ndarray, shape: Any, fill: int = 0) -> np.ndarray:
    """The array, padded at the end of each axis to this shape."""
    widths = [(0, new - old) for old, new in zip(array.shape, shape, strict=True)]
    return np.pad(array, widths, constant_values=fill)


def pad_alike(observations: list[Any], n_times: int = 0) -> list[Any]:
    """Observations of one kind, brought to one shape by steps that have no points; to `n_times` if that is given."""
    fields = [name for name, array in observations[0]._asdict().items() if array is not None]
    shapes = {name: np.max([getattr(each, name).shape for each in observations], axis=0) for name in fields}
    longest = shapes["count"][1]
    if n_times:
        for name in shapes.keys() - _PER_POINT:
            # Where every curve has its own pattern, their number grows with the length too.
            if name not in _PER_PATTERN or shapes[name][1] == longest:
                shapes[name][1] = n_times
    elif all(getattr(each, name).shape == tuple(shapes[name]) for each in observations for name in fields):
        return observations
    # One more pattern, with no points, serves the added steps.
    for name in shapes.keys() & _PER_PATTERN:
        empty = shapes[name][1]
        shapes[name][1] += 1
    shapes["pattern"][1] = shapes["count"][1]
    padded = []
    for each in observations:
        pattern = np.broadcast_to(each.pattern, (shapes["pattern"][0], *each.count.shape[1:]))
        arrays = {name: getattr(each, name) for name in fields}
        if "design" in arrays:
            arrays["design"] = np.broadcast_to(each.design, (shapes["design"][0], *each.design.shape[1:]))
        arrays = {name: grown(array, shapes[name]) for name, array in arrays.items()}
        padded.append(type(each)(**arrays | {"pattern": grown(pattern, shapes["pattern"], empty)}))
    return padded
