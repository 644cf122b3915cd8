"""The move between signs and orders of the factors that the model can tell apart."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import Params
from mfdlm_jax.blocks.conditionals import accept
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.inference.symmetry import Symmetry, elementary, log_label_density
from mfdlm_jax.kernels import generator
from mfdlm_jax.model.composition import Model
from mfdlm_jax.model.relabelling import relabelled
from mfdlm_jax.model.sites import Sites


def propose_labels(
    key: PRNGKeyArray, model: Model, layout: Sites, symmetry: Symmetry, params: Params, frame: Frame
) -> tuple[Params, Array]:
    """A Metropolis exchange of two neighbouring factors, or a change of one's sign. Returns the order too.

    The smoothing parameters stay in their places, and so in order.
    """
    n_sets, n_factors = model.loadings.n_sets(frame), frame.n_factors
    useful = [not free for free in symmetry.flips] + [not symmetry.exchangeable] * (n_factors - 1)
    choice_key, accept_key = generator.split(key)
    choices = jnp.asarray(np.flatnonzero(useful * n_sets))
    choice = choices[(jax.random.uniform(choice_key) * len(choices)).astype(int)]
    order, signs = elementary(choice, n_sets, n_factors)
    staying = {name: value for name, value in params.items() if layout[name].ranks}
    proposal = relabelled(params, layout, order, signs) | staying
    log_ratio = log_label_density(model, proposal, frame) - log_label_density(model, params, frame)
    take = accept(accept_key, log_ratio)
    new = jax.tree.map(lambda a, b: jnp.where(take, a, b), proposal, params)
    return new, jnp.where(take, order, jnp.arange(n_factors)[None])
