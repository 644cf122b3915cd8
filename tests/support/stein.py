"""Do draws come from a NumPyro density p? Integration by parts gives statistics whose mean is zero if they do.

For a flow v that preserves volume and any smooth f, E[v(f) + f v(log p)] = 0. The flows are translations of the
unconstrained sites and rotations of the curves; the gradient is NumPyro's. Discrete sites are compared with
their conditional probability given everything else.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.util import log_density, potential_energy, unconstrain_fn

from mfdlm_jax.runtime.compiler import compile_program

_FLIPPED_TIMES = (0, 1, 2, 40, 41, -2, -1)


def _gradients(model, problem, draws, discrete):
    """Unconstrained values, the gradient of the log density there, and Gibbs residuals of the discrete sites."""

    def one(params):
        held = {name: params[name] for name in discrete}
        continuous = {name: value for name, value in params.items() if name not in held}
        conditioned = handlers.condition(model, held)
        free = unconstrain_fn(conditioned, (problem,), {}, continuous)
        gradient = jax.grad(lambda free: -potential_energy(conditioned, (problem,), {}, free))(free)
        residuals = {}
        for name, path in held.items():

            def residual(index, name=name, path=path):
                other = params | {
                    name: path.at[0, index[0], -1, index[1]].set(1 - path[0, index[0], -1, index[1]])
                }
                odds = (
                    log_density(model, (problem,), {}, other)[0]
                    - log_density(model, (problem,), {}, params)[0]
                )
                return (2 * path[0, index[0], -1, index[1]] - 1) * jax.nn.sigmoid(odds)

            places = [(t, k) for t in _FLIPPED_TIMES for k in range(path.shape[-1])]
            residuals[name] = jax.lax.map(residual, jnp.array(places))
        return free, gradient, residuals

    def all_draws(draws):
        return jax.lax.map(one, draws)

    return jax.tree.map(np.asarray, compile_program(all_draws, draws)(draws))


def _identities(value, gradient, slope=1.0):
    """For f = 1 and for a bounded, increasing f of the coordinate, whose derivative along the flow is `slope`."""
    f = np.tanh((value - np.median(value, axis=0)) / (2 * value.std(0)))
    return gradient, f * gradient * 2 * value.std(0) + (1 - f**2) * slope


def _curve_identities(curves, gradient):
    """Rotations in each plane of two basis functions, and of two curves; f is a coefficient that they move."""
    for u, g in ((curves, gradient), (curves.mT, gradient.mT)):
        first, second = np.triu_indices(u.shape[2], 1)
        flow = (g[:, :, first] * u[:, :, second] - g[:, :, second] * u[:, :, first]).sum(3)
        best = (u[:, :, second] ** 2).mean(0).argmax(2)[None, ..., None]
        moved, slope = (np.take_along_axis(u[:, :, rows], best, 3)[..., 0] for rows in (first, second))
        yield _identities(moved, flow, slope)


def z_scores(model, problem, draws, discrete=(), batches=40):
    """For each site, the largest standardised mean among its statistics, by batch means over one chain."""
    free, gradient, residuals = _gradients(model, problem, draws, discrete)
    statistics = {name: [value] for name, value in residuals.items()}
    for name, value in free.items():
        if name == "loading_coefficients":
            pairs = list(_curve_identities(value, gradient[name]))
        else:
            moving = (
                draws[name].reshape(len(value), -1).std(0) > 0
                if value.size == draws[name].size
                else slice(None)
            )
            value, slopes = (part.reshape(len(part), -1)[:, moving] for part in (value, gradient[name]))
            pairs = [_identities(value, slopes)]
            # Sums over the site make the test sharp for errors that its values share.
            if value.shape[1] > 1:
                pairs.append(_identities(value.sum(1, keepdims=True), slopes.mean(1, keepdims=True)))
        flat = [[part.reshape(len(part), -1) for part in pair] for pair in pairs]
        statistics[name] = [
            part for first, second in flat for part in (first, second, second.mean(1, keepdims=True))
        ]
    scores = {}
    for name, parts in statistics.items():
        # Of a long path, the ends and a few values in between.
        parts = [
            part
            if part.shape[1] <= 60
            else part[:, np.r_[:20, -20:0, 20 : part.shape[1] - 20 : part.shape[1] // 20]]
            for part in parts
        ]
        means = np.hstack(parts).reshape(batches, -1, sum(part.shape[1] for part in parts)).mean(1)
        scores[name] = np.abs(means.mean(0) / (means.std(0, ddof=1) / np.sqrt(batches) + 1e-9)).max()
    return scores
