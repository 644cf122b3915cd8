"""What a forecast starts from: each draw's parameters and its paths over the latest steps."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.analysis.draws import States, each_draw
from mfdlm_jax.blocks.base import FACTORS, Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.data import Curves, terms
from mfdlm_jax.data.times import as_times
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.system import simulate
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Bound, Model
from mfdlm_jax.posterior.posterior import Posterior

#: New observations revise the paths this many steps back.
WINDOW = 32
#: A level that is missing from an outcome's last curve is carried forward if it was seen this few steps before.
STALE = WINDOW // 2
_SHOCKS = "standard shocks"


@dataclass(frozen=True, eq=False)
class Recent:
    """Draws of every latent site, chain by chain, on the steps of `bound`. `held` says that earlier ones were cut."""

    bound: Bound
    layout: sites.Sites
    states: States
    chains: np.ndarray
    held: bool = False

    @classmethod
    def of(cls, fit: Posterior, draws: int) -> Self:
        """At most about `draws` of a fit's draws."""
        states, chains, _ = fit.states(draws)
        return cls(fit.bound, fit.layout, states, chains).trimmed()

    @property
    def count(self) -> int:
        return len(self.states[FACTORS])

    def trimmed(self, most: int | None = None) -> Self:
        """Without the steps that no longer matter, and with at most `most`.

        Programs then do not depend on the length of the data.
        """
        model, data = self.bound.model, self.bound.data
        length = model.dynamics.n_lags + WINDOW * (1 + (_trailing_gap(data) + STALE) // WINDOW)
        length = min(length, most or length)
        if not model.forgets or length >= len(data.time):
            return self
        steps = slice(len(data.time) - length, len(data.time))
        states = {
            name: value[
                (slice(None), *(steps if dim == "time" else slice(None) for dim in self.layout[name].dims))
            ].copy()
            for name, value in self.states.items()
        }
        return replace(self.on(data._take(steps, None, None)), states=states, held=True)

    def on(self, data: Curves) -> Self:
        """The same draws, basis and priors with other data."""
        bound = self.bound
        problem = bound.model.problem(data, bound.basis, like=bound.problem.frame)
        return replace(self, bound=bound._replace(data=data, problem=problem))

    def resampled(self, draws: int) -> Self:
        """`draws` draws, rounded up to as many in each chain, by thinning or repeating."""
        have = self.count // len(self.chains)
        want = -(-draws // len(self.chains))
        rows = (have * np.arange(len(self.chains))[:, None] + np.arange(want) * have // want).ravel()
        return replace(self, states={name: value[rows] for name, value in self.states.items()})

    def with_covariates(self, table: Any) -> Self:
        """With the rows of `table` for the times after the data."""
        model = self.bound.model
        if table is None:
            return self
        if model.regression is None:
            raise InputError("The model has no regression, so it takes no covariates. Leave them out.")
        table, own = terms.as_table(table), model.regression.covariates
        # The plain covariates, and each curve, come whole or not at all.
        given = set(map(str, table.columns)) if isinstance(table, pd.DataFrame) else set()
        touched = {terms.curve_of(name) for name in own.columns if str(name) in given} or set(
            map(terms.curve_of, own.columns)
        )
        names = [str(name) for name in own.columns if terms.curve_of(name) in touched]
        if not names:
            return self
        if not set(names) <= given:
            raise InputError(
                f"covariates must be a table indexed by time, with the columns {names[:12]}, or curves "
                "at the points of those that were fitted. "
                "If a model file derives some of them, name it too (--model)."
            )
        table, own = (
            part.rename(columns=str).set_axis(as_times(part.index, "The covariates")) for part in (table, own)
        )
        if isinstance(table.index, pd.DatetimeIndex) != isinstance(own.index, pd.DatetimeIndex):
            raise InputError(
                "The covariates must be indexed by the same kind of time as the data: dates or numbers."
            )
        later = table.loc[table.index > self.bound.data.time[-1], names]
        merged = own.reindex(own.index.union(later.index)).astype(float)
        merged.loc[later.index, names] = later.astype(float)
        model = replace(model, regression=replace(model.regression, covariates=merged))
        return replace(self, bound=self.bound._replace(model=model))

    def followed_by(self, observed: Curves, random: np.random.Generator) -> Self:
        """`continued`, for curves in the user's units."""
        transform = self.bound.transform.through(observed)
        recent = replace(self, bound=self.bound._replace(transform=transform))
        return recent.continued(transform.apply(observed), random)

    def continued(self, data: Curves, random: np.random.Generator) -> Self:
        """On `data`, which has these steps and later ones, with every path continued from its prior.

        Draws come in pairs whose factors have opposite shocks, which then nearly cancel in the mean of a forecast.
        """
        if len(data.time) == len(self.bound.data.time):
            return self
        longer = self.on(data)
        model, frame = longer.bound.model, longer.bound.problem.frame
        shocks = random.normal(size=(-(-self.count // 2), *frame.shape)).repeat(2, axis=0)[: self.count]
        shocks[1::2] *= -1
        states = each_draw(_continue, model, random, self.states | {_SHOCKS: shocks}, frame)
        del states[_SHOCKS]
        return replace(longer, states=states)


def with_empty_steps(data: Curves, times: pd.Index) -> Curves:
    """The values of `data`, followed by missing curves at `times`."""
    padding = [(0, 0), (0, len(times)), (0, 0)]
    values = tuple(np.pad(part, padding, constant_values=np.nan) for part in data.values)
    return replace(data, values=values, time=data.time.append(times), levels=None)


def _trailing_gap(data: Curves) -> int:
    """The most steps since the last level of any series and outcome."""
    if data.levels is None:
        return 0
    return max(int((~np.isnan(values)).any(2)[:, ::-1].argmax(1).max()) for values in data.levels.values)


def _continue(model: Model, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
    block_key, site_key = generator.split(key)
    new = model.extend(block_key, params, frame)

    def choose(message: dict) -> Array:
        name = message["name"]
        if name not in new and message["fn"].shape(message["kwargs"]["sample_shape"]) != params[name].shape:
            new[name] = _longer(jax.random.fold_in(site_key, len(new)), message, params[name])
        return new.get(name, params[name])

    system = sites.run(model.factor_law, frame, choose)[0]
    sites.run(model.noise, frame, choose)
    return new | {FACTORS: simulate(system, params[_SHOCKS], params[FACTORS])}


def _longer(key: PRNGKeyArray, message: dict, past: Array) -> Array:
    """A site that its block does not extend: the new times come from its prior."""
    prior = message["fn"]
    fresh = message["fn"].sample(key, message["kwargs"]["sample_shape"])
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution):
        prior = prior.base_dist
    if isinstance(prior, dist.GaussianRandomWalk) and fresh.shape[:-1] == past.shape[:-1]:
        fresh += past[..., -1:] - fresh[..., past.shape[-1] - 1, None]
    elif fresh.shape[fresh.ndim - prior.event_dim :] != past.shape[past.ndim - prior.event_dim :]:
        raise InputError(
            f"The site {message['name']!r} is dependent over time, so its prior alone cannot continue it. "
            "Give its block an `extend` method, or sample its independent shocks instead."
        )
    return jnp.asarray(fresh, float).at[tuple(map(slice, past.shape))].set(past)
