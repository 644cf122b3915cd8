"""A vector autoregression across all factors and outcomes, on chosen lags, with shrinkage."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import accept, draw_scale
from mfdlm_jax.blocks.distributions import PrecisionGamma
from mfdlm_jax.blocks.dynamics import wandering
from mfdlm_jax.blocks.dynamics.autoregressive import Autoregressive
from mfdlm_jax.blocks.dynamics.base import diagonal_lag
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Shocks
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.branching import when
from mfdlm_jax.kernels.matrices import as_matrices, inverse_root
from mfdlm_jax.kernels.system import Factors, delay, widen

_MATRICES, _SHRINKAGE, _STABILITY = "lagged_transition", "shrinkage", "stability"
_DEPARTURES, _DIRECTION = "departure_transition", "level_direction"
#: The prior mean and sd of a factor's coefficient on its own past: at the first lag, and at later ones.
_OWN_FIRST, _OWN_LATER = (0.5, 0.5), (0.0, 0.3)
#: The response to a shock is judged this many steps later. Past that of random walks, its log pays this steeply.
_HORIZON, _WALL = 100, 50.0

Matrices = Float[Array, "lag state state"]


@dataclass(frozen=True, eq=False)
class LaggedVAR(Autoregressive):
    """factors[t] - mean = sum over the lags l of G[l] (factors[t-l] - mean) + innovation, for all outcomes at once.

    Coefficients on other factors are shrunk to zero, by an amount that is learnt for each equation and lag, within and
    between outcomes. Matrices under which a shock would grow are all but excluded. A fit has G as `lagged_transition`.

    Args:
        lags: The lags that enter, such as (1, 2, 7) for daily curves with a weekly pattern.
        wanders: Whether each outcome has a level that does not return to the mean: one combination of its factors,
            which is learnt. The autoregression is then that of the departures from the last level.
        shrinkage: The prior sd of a coefficient on another factor: fixed values or a prior, (outcome, factor, lag, 2),
            for the same outcome and for others. By default it is around 0.1.
        mean: True to estimate a mean for each factor, False for none, a fixed value, or a prior.
        volatility: `ConstantVolatility` (the default), `StochasticVolatility`, `SharedVolatility`, or `Wishart` to
            link the outcomes' innovations too.
    """

    lags: Sequence[int] = (1,)
    wanders: bool = field(default=False, kw_only=True)
    shrinkage: Setting = field(default=None, kw_only=True)
    mean: Setting = field(default=True, kw_only=True)

    timeless = True
    alternates = True
    rotation_invariant = (_STABILITY,)

    def __post_init__(self) -> None:
        super().__post_init__()
        lags: Any = [self.lags] if np.ndim(self.lags) == 0 else list(self.lags)
        for lag in lags or [None]:
            checks.whole(lag, "Each of lags (--lags)", 1, _HORIZON)
        object.__setattr__(self, "lags", tuple(sorted(set(map(int, lags)))))
        if self.wanders and self.lags[0] != 1:
            raise InputError("A level that wanders goes on from the last step. Add 1 to the lags.")
        checks.within(self.shrinkage, "shrinkage", 0)

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.lags[-1]

    def axis_labels(self) -> dict[str, Any]:
        return {"lag": list(self.lags), "source": ["same outcome", "other outcomes"]}

    @property
    def _free(self) -> str:
        """The site of the matrices that have the normal prior."""
        return _DEPARTURES if self.wanders else _MATRICES

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        size, shape = frame.n_outcomes * frame.n_factors, (*frame.shape[2:], len(self.lags), 2)
        prior = choose(self.shrinkage, PrecisionGamma(2.0, 0.02), "shrinkage", shape)
        # Of hundreds of entries, the worst would miss the strict limits by chance alone.
        matrices = Parameter(
            ("lag", "state", "state_other"), (len(self.lags), size, size), signed=True, judged="leniently"
        )
        sites = super().parameters(frame) | {
            _SHRINKAGE: Parameter(
                (*PER_SERIES, "lag", "source"), shape, prior, judged="leniently", governs_path=True
            ),
            _MATRICES: matrices,
        }
        if self.wanders:
            sites[_DEPARTURES] = replace(matrices, judged="hidden")
            sites[_DIRECTION] = Parameter(("state",), (size,), dist.Normal(), signed=True, judged="hidden")
        return sites

    def _entries(self, frame: Frame) -> tuple[np.ndarray, Array]:
        """Which entries are on other factors, (source, state, state); and each one's unit, a ratio of spreads."""
        outcome = np.repeat(np.arange(frame.n_outcomes), frame.n_factors)
        same = outcome[:, None] == outcome
        spread = jnp.repeat(frame.spread, frame.n_factors)
        return np.stack([same & ~np.eye(len(same), dtype=bool), ~same]), spread[:, None] / spread[None]

    def _prior(self, shrinkage: Array, frame: Frame) -> dist.Normal:
        cross, unit = self._entries(frame)
        own = np.array([_OWN_FIRST] + [_OWN_LATER] * (len(self.lags) - 1))[..., None, None] * np.eye(
            len(unit)
        )
        across = jnp.einsum("ils,sij->lij", shrinkage.reshape(len(unit), -1, 2), cross.astype(float))
        return dist.Normal(own[:, 0], own[:, 1] + across * unit[None])

    def _level(self, values: Params, frame: Frame) -> Array:
        """The matrix that takes the states to their wandering levels."""
        return wandering.projection(values[_DIRECTION].reshape(frame.shape[2:]))

    def _transition(self, values: Params, frame: Frame) -> Matrices:
        if not self.wanders:
            return values[_MATRICES]
        return wandering.transition(values[_DEPARTURES], self._level(values, frame))

    def _log_stability(self, values: Params, frame: Frame) -> Array:
        """Zero unless the response to a shock, far ahead, is larger than under independent random walks."""
        matrices = self._transition(values, frame) / self._entries(frame)[1][None]
        size = matrices.shape[1]
        side_by_side = jnp.concatenate(list(matrices), axis=1)

        def step(recent: Array, _: None) -> tuple[Array, None]:
            response = side_by_side @ jnp.concatenate([recent[lag - 1] for lag in self.lags])
            return jnp.concatenate([jnp.clip(response, -1e100, 1e100)[None], recent[:-1]]), None

        impulse = jnp.zeros((self.order, size, size)).at[0].set(jnp.eye(size))
        recent = lax.scan(step, impulse, length=_HORIZON)[0]
        if self.wanders:
            recent -= (self._level(values, frame) @ recent[0])[None]
        excess = 0.5 * jnp.log(jnp.maximum((recent**2).sum() / (self.order * size), 1.0))
        return -_WALL * excess**2

    def sample_coefficients(self, frame: Frame) -> Params:
        values = self.sample_parameters(frame)
        values[self._free] = numpyro.sample(self._free, self._prior(values[_SHRINKAGE], frame).to_event(3))
        numpyro.factor(_STABILITY, self._log_stability(values, frame))
        if self.wanders:
            numpyro.deterministic(_MATRICES, self._transition(values, frame))
        return values

    def lag_matrices(self, values: Params, frame: Frame) -> list[Any]:
        given = dict(zip(self.lags, -self._transition(values, frame)[:, None, None, :, :, None], strict=True))
        return [diagonal_lag(1.0, frame), *(given.get(lag) for lag in range(1, self.order + 1))]

    def start_coefficients(self, centred: Factors, frame: Frame) -> Params:
        own = (centred * delay(centred, self.lags[0])).sum((0, 1)) / ((centred**2).sum((0, 1)) + 1e-300)
        matrices = jnp.zeros((len(self.lags), own.size, own.size)).at[0].set(jnp.diag(own.ravel()))
        new = {self._free: matrices, _SHRINKAGE: jnp.full((*frame.shape[2:], len(self.lags), 2), 0.1)}
        return new | ({_DIRECTION: wandering.widest(centred).ravel()} if self.wanders else {})

    def _rows(self, cells: Array, frame: Frame) -> Float[Array, "row state"]:
        """A row for each innovation."""
        return jnp.broadcast_to(cells, frame.shape)[:, self.order :].reshape(-1, np.prod(frame.shape[2:]))

    def _regression(self, values: Params, centred: Factors, frame: Frame) -> tuple[Array, Array]:
        """The states, and their lags side by side; each less the last level, if there is one."""
        now, *before = (self._rows(delay(centred, lag), frame) for lag in (0, *self.lags))
        level = before[0] @ self._level(values, frame) if self.wanders else 0.0
        return now - level, jnp.concatenate([lagged - level for lagged in before], axis=1)

    def update_coefficients(
        self, key: PRNGKeyArray, values: Params, centred: Factors, shocks: Shocks, frame: Frame
    ) -> Params:
        keys, size = generator.split(key, 4), frame.n_outcomes * frame.n_factors
        unmix = jnp.eye(size) if shocks.unmix is None else widen(shocks.unmix[0, 0], size)[..., 0]
        weights = jnp.exp(-shocks.log_variance)
        weights = weights.reshape(1, size) if weights.shape[:2] == (1, 1) else self._rows(weights, frame)

        if self.wanders:
            # Early in warm-up a chain could settle on another direction, and leave the level to a root near one.
            direction = when(
                frame.sampling.warming, lambda: wandering.widest(centred).ravel(), values[_DIRECTION]
            )
            values = values | {_DIRECTION: direction}
        prior = self._prior(values[_SHRINKAGE], frame)
        regression = self._regression(values, centred, frame)
        proposal = self._redraw_rows(keys[0], values[self._free], prior, *regression, unmix, weights)
        new = {self._free: self._within_wall(keys[1], values, self._free, proposal, frame)}
        if self.wanders:
            new[_DIRECTION] = self._draw_direction(keys[2], values | new, centred, unmix, weights, frame)
        return new | self._draw_shrinkage(keys[3], values | new, frame)

    def _within_wall(self, key: PRNGKeyArray, old: Params, name: str, proposal: Array, frame: Frame) -> Array:
        """The proposal is reversible for the posterior without the wall, so the wall alone decides."""
        both = jnp.stack([proposal, old[name]])
        walls = jax.vmap(lambda value: self._log_stability(old | {name: value}, frame))(both)
        return jnp.where(accept(key, walls[0] - walls[1]), proposal, old[name])

    def _draw_direction(
        self, key: PRNGKeyArray, values: Params, centred: Factors, unmix: Array, weights: Array, frame: Frame
    ) -> Array:
        length_key, move_key, wall_key = generator.split(key, 3)

        def standard_errors(direction: Array) -> Array:
            now, design = self._regression({_DIRECTION: direction}, centred, frame)
            errors = now - design @ jnp.concatenate(list(values[_DEPARTURES]), axis=1).T
            return errors @ unmix.T * jnp.sqrt(weights)

        start = wandering.with_new_length(length_key, values[_DIRECTION].reshape(frame.shape[2:]))
        proposal = wandering.propose_direction(move_key, start, standard_errors).ravel()
        return self._within_wall(wall_key, values | {_DIRECTION: start.ravel()}, _DIRECTION, proposal, frame)

    def _draw_shrinkage(self, key: PRNGKeyArray, values: Params, frame: Frame) -> Params:
        """The sd of each equation's coefficients on other factors, by lag and source."""
        site = self.parameters(frame)[_SHRINKAGE]
        if not site.free:
            return {}
        cross, unit = self._entries(frame)
        squares = jnp.einsum("lij,sij->ils", (values[self._free] / unit[None]) ** 2, cross.astype(float))
        counts = cross[:, 0].sum(1)[None, None, None]
        return {
            _SHRINKAGE: draw_scale(key, site.prior, counts, squares.reshape(site.shape), values[_SHRINKAGE])
        }

    def _redraw_rows(
        self,
        key: PRNGKeyArray,
        matrices: Matrices,
        prior: dist.Normal,
        now: Array,
        design: Array,
        unmix: Array,
        weights: Array,
    ) -> Matrices:
        """One equation after another, each a weighted regression given the others (Carriero and others 2022).

        The equations are those of the unmixed innovations, which the data tell apart however closely the outcomes go
        together. To change equation i alone, each row of the matrices takes the step times its entry of `blends[i]`.

        The order is forwards or backwards at random, which makes the pass reversible. A quarter of the passes go only a
        random part of the way, so that a chain beside the wall still moves.
        """
        size = matrices.shape[1]

        def by_equation(entries: Array) -> Array:
            return jnp.broadcast_to(entries, matrices.shape).swapaxes(0, 1).reshape(size, -1)

        coefficients, centre, shrink = map(by_equation, (matrices, prior.loc, prior.scale**-2.0))
        blends = solve_triangular(unmix, jnp.eye(size), lower=True).T
        linear = (weights * (now @ unmix.T)).T @ design
        if len(weights) == 1:
            grams = weights[0, :, None, None] * (design.T @ design)[None]
        else:
            grams = lax.map(lambda weight: (design.T * weight[None]) @ design, weights.T)

        roots = inverse_root(grams + as_matrices(blends**2 @ shrink))
        noise = generator.normal(key, (size + 1, design.shape[1] + 1))
        share = jnp.exp(-2 * jnp.maximum(noise[-1, 0] - 0.7, 0.0))

        def visit(place: Array, coefficients: Array) -> Array:
            i = jnp.where(noise[-1, 1] > 0, place, size - 1 - place)
            prior_score = blends[i] @ (shrink * (centre - coefficients))
            whitened = roots[i] @ (linear[i] - grams[i] @ (unmix[i] @ coefficients) + prior_score)
            step = (1 - jnp.sqrt(1 - share**2)) * whitened + share * noise[i, 1:]
            return coefficients + jnp.outer(blends[i], step @ roots[i])

        return lax.fori_loop(0, size, visit, coefficients).reshape(size, -1, size).swapaxes(0, 1)
