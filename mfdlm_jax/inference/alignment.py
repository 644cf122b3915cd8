"""Give every draw of every chain the same signs and order of curves.

Only relabellings that leave the model's density unchanged are used, and every dependent site follows. The result
does not depend on how the draws were labelled before.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from mfdlm_jax.blocks.base import COEFFICIENTS
from mfdlm_jax.inference.symmetry import Symmetry
from mfdlm_jax.model.relabelling import relabel
from mfdlm_jax.model.sites import Sites, ranking

_PASSES = 10
_BLOCK = 128


def match_curves(
    curves: np.ndarray, reference: np.ndarray, symmetry: Symmetry
) -> tuple[np.ndarray, np.ndarray]:
    """For curves (draw, basis, factor), the order and signs that bring each draw closest to `reference`."""
    classes, flips = np.array(symmetry.classes), np.array(symmetry.flips)
    products = reference.T @ curves
    scores = np.where(classes[:, None] == classes, np.where(flips, np.abs(products), products), -1e6)
    order = scores.argmax(2)
    for draw in np.flatnonzero((np.sort(order, axis=1) != np.arange(len(classes))).any(1)):
        order[draw] = linear_sum_assignment(scores[draw], maximize=True)[1]
    matched = np.take_along_axis(products, order[..., None], axis=2)[..., 0]
    return order, np.where(flips & (matched < 0), -1.0, 1.0)


def _labels(
    curves: np.ndarray, smoothing: np.ndarray, design: np.ndarray, symmetry: Symmetry
) -> tuple[np.ndarray, np.ndarray]:
    """Match the draws of one set of curves to their own mean, and order that by smoothness."""
    reference, previous = curves[len(curves) // 2], None
    for _ in range(_PASSES):
        order, signs = match_curves(curves, reference, symmetry)
        reference = (np.take_along_axis(curves, order[:, None], axis=2) * signs[:, None]).mean(0)
        if previous is not None and (previous == order * 2 + signs).all():
            break
        previous = order * 2 + signs
    typical = np.log(np.take_along_axis(smoothing, order, axis=1)).mean(0)
    final = np.lexsort((-typical, symmetry.classes))
    values = design @ reference
    largest = np.take_along_axis(values, np.abs(values).argmax(0)[None], axis=0)[0]
    return order[:, final], (signs * np.where(np.array(symmetry.flips) & (largest < 0), -1.0, 1.0))[:, final]


def align(
    values: dict[str, np.ndarray],
    strides: dict[str, int],
    layout: Sites,
    symmetry: Symmetry,
    design: np.ndarray,
) -> None:
    """Relabel (chain, draw, ...) arrays in place. A mean curve is positive where it is largest on `design`."""
    curves = values[COEFFICIENTS]
    ranks = ranking(layout)
    if ranks is None or curves.shape[1] == 0:
        return
    chains, draws, n_sets, size, n_factors = curves.shape
    curves = curves.reshape(-1, n_sets, size, n_factors)
    smoothing = values[ranks].reshape(-1, n_sets, n_factors)
    each = [_labels(curves[:, s], smoothing[:, s], design, symmetry) for s in range(n_sets)]
    # A relabelling is coded as the old place of each curve, counted from one, with its sign.
    codes = np.hstack([(order + 1) * signs.astype(int) for order, signs in each])
    distinct, which = np.unique(codes, axis=0, return_inverse=True)
    for index, code in enumerate(distinct.reshape(-1, n_sets, n_factors)):
        if (code == np.arange(1, n_factors + 1)).all():
            continue
        chain, draw = np.nonzero(which.reshape(chains, draws) == index)
        for name, array in values.items():
            kept = draw % strides.get(name, 1) == 0
            rows, columns = chain[kept], draw[kept] // strides.get(name, 1)
            # Blocks of draws keep the copies of large arrays small.
            block = _BLOCK if layout[name].per_time else max(len(rows), 1)
            for at in range(0, len(rows), block):
                place = rows[at : at + block], columns[at : at + block]
                array[place] = relabel(array[place], layout[name], np.abs(code) - 1, np.sign(code))
