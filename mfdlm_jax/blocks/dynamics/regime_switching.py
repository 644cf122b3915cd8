"""The common trend whose links switch on and off (appendix A.4 of the paper)."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import expit, logit
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, PER_TIME, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import log_prior, random_walk
from mfdlm_jax.blocks.distributions import MarkovPaths
from mfdlm_jax.blocks.dynamics.ar import AR
from mfdlm_jax.blocks.dynamics.common_trend import CommonTrend
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Shocks
from mfdlm_jax.kernels import generator, regimes
from mfdlm_jax.kernels.system import Factors, delay, filtered, log_density

_SWITCHES = ("switch_on", "switch_off")
#: The filter has 2^(order + 1) states.
_HIGHEST_ORDER = 6
_WANDER_STEPS, _TRADE_SIZE = 5, 2.5


@dataclass(frozen=True, eq=False)
class RegimeSwitching(CommonTrend):
    """A `CommonTrend` in which each slope acts only while its own two-state Markov chain, `regime`, is 1.

    Args:
        order, linked, reference, gamma, ar, mean, volatility: As in `CommonTrend`.
        switch_on, switch_off: The probabilities of going from 0 to 1 and from 1 to 0 in a step: fixed values or
            priors, (outcome, factor). By default Beta(2, 18) and Beta(2, 98): links mostly hold.
    """

    trend: None = field(default=None, init=False, repr=False)  # type: ignore[misc]
    switch_on: Setting = field(default=None, kw_only=True)
    switch_off: Setting = field(default=None, kw_only=True)

    timeless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole(self.order, "The order of a regime-switching model", 0, _HIGHEST_ORDER)
        for name in _SWITCHES:
            checks.within(getattr(self, name), name, 0, 1)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        shape = frame.shape[2:]
        # A link that may be on for a single step would pick out outliers, and give the posterior a mode for each.
        defaults = {
            "switch_on": dist.Beta(2.0, 18.0),
            "switch_off": dist.Beta(2.0, 18.0 if frame.paper_priors else 98.0),
        }
        priors = {name: choose(getattr(self, name), defaults[name], name, shape) for name in _SWITCHES}
        switches = {
            name: Parameter(PER_SERIES, shape, prior, judged="leniently") for name, prior in priors.items()
        }
        return super().parameters(frame) | switches | {"regime": Parameter(PER_TIME, frame.shape)}

    def sample_coefficients(self, frame: Frame) -> Params:
        values = super().sample_coefficients(frame)
        paths = MarkovPaths(values["switch_on"], values["switch_off"], frame.shape)
        return values | {"regime": numpyro.sample("regime", paths)}

    def exposure(self, values: Params) -> Array:
        return values["regime"]

    def report(self, params: Params, frame: Frame) -> Params:
        values, used = self.current(params, frame), self.used(frame)
        switches = {name: jnp.where(used, values[name], 0.5) for name in _SWITCHES}
        return super().report(params, frame) | switches | {"regime": params["regime"] * used[None, None]}

    def start_coefficients(self, centred: Factors, frame: Frame) -> Params:
        switches = dict.fromkeys(_SWITCHES, jnp.full(frame.shape[2:], 0.1))
        return super().start_coefficients(centred, frame) | switches | {"regime": jnp.ones(frame.shape)}

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        own_key, key = generator.split(key)
        values, past = self.current(params, frame), params["regime"]
        uniforms = jax.random.uniform(own_key, (frame.n_times - past.shape[1], len(past), *past.shape[2:]))
        future = regimes.simulate(
            uniforms, values["switch_on"][None], values["switch_off"][None], past[:, -1]
        )
        return super().extend(key, params, frame) | {
            "regime": jnp.concatenate([past, future.swapaxes(0, 1)], axis=1)
        }

    def _chain(
        self, values: Params, centred: Factors, shocks: Shocks, frame: Frame
    ) -> tuple[Array, Array, Array]:
        """The log evidence of each history relative to all links off, and the switching probabilities."""
        link = (values["gamma"] * self.used(frame))[None, None] * self._reference(centred)
        terms = [
            link,
            *(-ar[None, None] * delay(link, lag + 1) for lag, ar in enumerate(self.coefficients(values))),
        ]
        bits = (np.arange(2 ** len(terms))[:, None] >> np.arange(len(terms))) & 1
        explained = jnp.einsum("hl,lstck->thsck", bits.astype(float), jnp.stack(terms))
        unlinked, precision = (
            filtered(AR.lag_matrices(self, values, frame), centred),
            self.precision(shocks, frame),
        )
        unlinked, precision = (part.swapaxes(0, 1)[:, None] for part in (unlinked, precision))
        return (
            precision * explained * (unlinked - explained / 2),
            values["switch_on"][None],
            values["switch_off"][None],
        )

    def log_summed(self, params: Params, factors: Factors, frame: Frame) -> Array:
        values = self.current(params, frame)
        chain = self._chain(values, self.centred(values, factors), self.shocks(params, frame), frame)
        unlinked = self.replay(params | {"regime": jnp.zeros(frame.shape)}, frame)
        return log_density(unlinked, factors) + regimes.log_likelihood(*chain).sum()

    def draw_discrete(self, key: PRNGKeyArray, params: Params, factors: Factors, frame: Frame) -> Params:
        values = self.current(params, frame)
        chain = self._chain(values, self.centred(values, factors), self.shocks(params, frame), frame)
        return {"regime": regimes.draw_states(key, *chain).swapaxes(0, 1)}

    def _wander(
        self, key: PRNGKeyArray, values: Params, centred: Factors, shocks: Shocks, frame: Frame
    ) -> Params:
        """Random-walk Metropolis steps, of widely varying size, with the regimes summed out.

        Given the regimes, a weak link that is mostly on cannot become a strong one that is seldom on.
        """
        parameters = self.parameters(frame)
        free = [name for name in ("gamma", *_SWITCHES) if parameters[name].free]

        def propose(current: Params, noise: Array) -> Params:
            steps = dict(zip(("gamma", *_SWITCHES), noise, strict=False))
            new = {
                name: expit(logit(current[name]) + 0.6 * jnp.exp(0.5 * noise[4]) * steps[name])
                for name in current
                if name != "gamma"
            }
            if "gamma" in current:
                new["gamma"] = (
                    current["gamma"] + 0.3 * jnp.exp(noise[3]) * steps["gamma"] * parameters["gamma"].unit
                )
            return new

        def log_density(new: Params) -> Array:
            value = regimes.log_likelihood(*self._chain(values | new, centred, shocks, frame)).sum(0)
            value += sum(log_prior(parameters[name].prior, new[name]) for name in new)
            return value + sum(jnp.log(new[name] * (1 - new[name])) for name in new if name != "gamma")

        key, trade_key = generator.split(key)
        new = {name: values[name] for name in free}
        if free:
            new = random_walk(key, new, propose, log_density, (5, *frame.shape[2:]), _WANDER_STEPS)
        if not {"gamma", "switch_on"} <= new.keys():
            return new

        def traded(s: Array) -> Params:
            """A slope e^s times as large and on e^s times as seldom, which has the same effect on average."""
            return new | {"gamma": new["gamma"] * jnp.exp(s), "switch_on": expit(logit(new["switch_on"]) - s)}

        # Stretching the slope has the Jacobian e^s.
        shape = frame.shape[2:]
        return traded(
            random_walk(
                trade_key,
                jnp.zeros(shape),
                lambda s, noise: s + _TRADE_SIZE * noise[0],
                lambda s: log_density(traded(s)) + s,
                (1, *shape),
                _WANDER_STEPS,
            )
        )

    def update_coefficients(
        self, key: PRNGKeyArray, values: Params, centred: Factors, shocks: Shocks, frame: Frame
    ) -> Params:
        wander_key, state_key, rest_key = generator.split(key, 3)
        new = self._wander(wander_key, values, centred, shocks, frame)
        chain = self._chain(values | new, centred, shocks, frame)
        new["regime"] = regimes.draw_states(state_key, *chain).swapaxes(0, 1)
        return new | super().update_coefficients(rest_key, values | new, centred, shocks, frame)
