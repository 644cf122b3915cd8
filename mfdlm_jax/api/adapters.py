"""The Gibbs sampler as a NumPyro `MCMCKernel` and as a BlackJAX sampling algorithm."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import COEFFICIENTS, Params
from mfdlm_jax.data import Curves
from mfdlm_jax.data.checks import same_data
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.alignment import align
from mfdlm_jax.inference.driver.setup import prepare
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.inference.starts.principal import first_guesses
from mfdlm_jax.inference.state import ChainState
from mfdlm_jax.kernels.generator import SPLITMIX
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.model.mfdlm import MFDLM
from mfdlm_jax.model.problem import usable
from mfdlm_jax.model.relabelling import relabelled
from mfdlm_jax.runtime.tailoring import tailored

#: A chain's key, which may be traced, picks one of this many dispersed starts.
_STARTS = 16


class GibbsState(NamedTuple):
    """`position` holds the model's sites, in order of smoothness; `chain` is the sampler's own state."""

    position: Params
    chain: ChainState


class GibbsAlgorithm:
    """The sweep in BlackJAX's form: `state = init(position, key)`, then `state, info = step(key, state)`.

    Both are pure. They need 64-bit types: `jax.config.update("jax_enable_x64", True)` or `jax.enable_x64(True)`.

    Args:
        warmup: How many first steps adapt. Discard them.
        model, data, method, init: As in `mf.fit`.
    """

    def __init__(
        self, model: MFDLM, data: Curves, warmup: int = 1000, method: str = "gibbs", init: str = "svd"
    ) -> None:
        checks.one_of(method, "method", ("gibbs", "paper"))
        if jnp.result_type(float) != np.float64:
            raise InputError(
                "The sampler needs 64-bit types. Call numpyro.enable_x64() first, or work under jax.enable_x64(True)."
            )
        self.warmup = warmup
        self.setup = prepare(model.bind(data), Settings(method=method, warmup=warmup, init=init))
        starts = first_guesses(self.setup.bound, init, 0, _STARTS, method == "paper")
        self._starts = jax.tree.map(lambda *parts: jnp.stack(parts), *starts)
        self._problem = jax.tree.map(jnp.asarray, self.setup.bound.problem)

    def __iter__(self) -> Any:
        return iter((self.init, self.step))

    def _published(self, chain: ChainState) -> GibbsState:
        setup = self.setup
        values = sites.reported_values(setup.bound.model, self._problem, chain.params)
        if (ranks := sites.ranking(setup.layout)) is not None:
            order = jnp.argsort(-values[ranks], axis=1)
            curves = jnp.take_along_axis(values[COEFFICIENTS], order[:, None], axis=2)
            largest = jnp.take_along_axis(curves, jnp.abs(curves).argmax(1, keepdims=True), axis=1)[:, 0]
            signs = jnp.where(np.array([setup.symmetry.flips]) & (largest < 0), -1.0, 1.0)
            values = relabelled(values, setup.layout, order, signs)
        return GibbsState(values, chain)

    def init(self, position: Params | None = None, rng_key: PRNGKeyArray | None = None) -> GibbsState:
        """A chain's first state.

        Args:
            position: Values for some sites, or None.
            rng_key: Picks one of several dispersed starts for the others.
        """
        choice = 0 if rng_key is None else jax.random.randint(rng_key, (), 0, _STARTS)
        chain = self.setup.begin(jax.tree.map(lambda starts: starts[choice], self._starts), self._problem)
        given = {
            name: jnp.broadcast_to(value, chain.params[name].shape)
            for name, value in (position or {}).items()
            if name in chain.params
        }
        return self._published(chain._replace(params=chain.params | given))

    def step(
        self, rng_key: PRNGKeyArray, state: GibbsState, warmup: ArrayLike | None = None
    ) -> tuple[GibbsState, dict[str, Array]]:
        """One sweep: the new state, and its log likelihood and acceptance rates.

        Args:
            rng_key, state: A new key, and what `init` or the last step returned.
            warmup: In place of the number given at construction. It may be traced.
        """
        key = jax.random.wrap_key_data(jax.random.bits(rng_key, (2,), np.uint32), impl=SPLITMIX)

        def sweep(key: PRNGKeyArray, chain: ChainState, warmup: ArrayLike) -> GibbsState:
            return self._published(self.setup.sampler.step(key, chain, self._problem, warmup))

        state = tailored(sweep)(key, state.chain, self.warmup if warmup is None else warmup)
        return state, state.chain.stats

    def align(self, samples: dict[str, Any]) -> dict[str, np.ndarray]:
        """The draws with the same signs and order of curves throughout, as a fit has them.

        Args:
            samples: Positions, stacked as (chain, draw, ...).
        """
        values, bound = {name: np.array(value) for name, value in samples.items()}, self.setup.bound
        align(values, {}, self.setup.layout, self.setup.symmetry, bound.basis(bound.data.grid))
        return values


class KernelState(NamedTuple):
    z: Params
    chain: ChainState
    warmup: Array
    rng_key: PRNGKeyArray


class GibbsKernel(MCMCKernel):
    """The sweep for `numpyro.infer.MCMC`, with sequential, vectorized or parallel chains. It needs 64-bit types.

    The data are given here, so call `mcmc.run(key)`: other arguments are refused. Draws are in order of smoothness,
    which can differ between draws of similar curves; `align` gives them the labels of a fit.

    Args:
        model, data, method, init: As in `mf.fit`.
    """

    sample_field = "z"
    default_fields = ("z",)

    def __init__(self, model: MFDLM, data: Curves, method: str = "gibbs", init: str = "svd") -> None:
        self._algorithm = GibbsAlgorithm(model, data, method=method, init=init)
        self.align = self._algorithm.align

    @property
    def model(self) -> Callable[..., None]:
        """The NumPyro model, with its data."""
        bound = self._algorithm.setup.bound
        return lambda *_, **__: bound.model(bound)

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> KernelState:
        """The first state, for NumPyro's `MCMC`.

        Args:
            rng_key, num_warmup, init_params: A key for each chain, the sweeps that adapt, and any start values.
            model_args, model_kwargs: Nothing, or the kernel's own data.
        """
        bound = self._algorithm.setup.bound
        for given in (*model_args, *(model_kwargs or {}).values()):
            given = given.observed if isinstance(given, Bound) else given
            if not (isinstance(given, Curves) and same_data(usable(given), bound.observed)):
                raise InputError(
                    "A GibbsKernel has its model and data already, and cannot use the arguments of mcmc.run. Call "
                    "mcmc.run(key), and for other data make a new mf.GibbsKernel(model, data)."
                )

        def one(key: PRNGKeyArray, position: Any) -> KernelState:
            start_key, key = jax.random.split(key)
            return KernelState(*self._algorithm.init(position, start_key), jnp.asarray(num_warmup), key)

        return jax.jit(one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, init_params)

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        """One sweep, for NumPyro's `MCMC`.

        Args:
            state: What `init` or the last sweep returned.
            model_args, model_kwargs: As checked by `init`.
        """

        def one(state: KernelState) -> KernelState:
            step_key, key = jax.random.split(state.rng_key)
            return KernelState(
                *self._algorithm.step(step_key, GibbsState(state.z, state.chain), state.warmup)[0],
                state.warmup,
                key,
            )

        return one(state) if is_prng_key(state.rng_key) else jax.vmap(one)(state)
