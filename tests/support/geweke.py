"""Geweke's (2004) joint-distribution test, on many independent replicates.

Start from the prior. Simulating data and then making a sweep must leave the parameters distributed as the prior,
however often it is repeated. The curves' prior is left to each test, which draws it apart from any kernel.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from scipy import stats

from mfdlm_jax.kernels.generator import random_key
from mfdlm_jax.model import sites
from mfdlm_jax.runtime.compiler import compile_program

WIDTH = 100


def replicator(setup, prior_curves, observe, tune, active):
    """A function of (replicates, sweeps, fault) that returns the first and last parameters. It compiles once.

    Args:
        prior_curves: From a generator and a count to the loadings' sites, drawn from their prior.
        observe: From a key and parameters to new observations.
        tune: From the collapsed move's first tuning to the one that it keeps.
        active: A dictionary in which broken kernels find the number of the present "fault".
    """
    problem = setup.bound.problem

    def chain(index, given, sweeps, fault):
        active["fault"], key = fault, jax.random.fold_in(random_key(0), index)
        model = handlers.seed(handlers.substitute(setup.bound.model, given), key)
        trace = handlers.trace(model).get_trace(problem)
        first = sites.latent_values(trace)
        state = setup.sampler.init(first, problem)
        state = state._replace(tuning=state.tuning._replace(collapsed=tune(state.tuning.collapsed)))

        def sweep(number, state):
            data_key, step_key = jax.random.split(jax.random.fold_in(key, 1000 + number))
            new = problem._replace(observations=observe(data_key, state.params))
            return setup.sampler.step(step_key, state, new, 0)

        # A VAR's prior has a wall against explosion, which a draw ignores. Rejection restores it.
        wall = trace["stability"]["fn"].log_factor if "stability" in trace else 0.0
        kept = jnp.log(jax.random.uniform(jax.random.fold_in(key, 999))) < wall
        end = jax.lax.fori_loop(0, sweeps, sweep, state)
        return first, end.params, kept, end.stats["acceptance_rate"]

    example = np.arange(WIDTH), prior_curves(np.random.default_rng(0), WIDTH), 1, 0
    program = compile_program(jax.vmap(chain, in_axes=(0, 0, None, None)), *example)

    def run(count, sweeps, fault):
        starts = np.arange(count), prior_curves(np.random.default_rng(1), count)
        with jax.enable_x64(True):
            results = [
                program(*jax.tree.map(lambda part, at=at: part[at : at + WIDTH], starts), sweeps, fault)
                for at in range(0, count, WIDTH)
            ]
        first, last, kept, acceptance = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
        assert acceptance[kept].mean() > 0.15, "a collapsed move that is seldom taken goes untested"
        return jax.tree.map(lambda part: part[kept], (first, last))

    return run


def uniform_curves(random, count, n_basis, n_factors):
    curves = np.linalg.qr(random.normal(size=(count, n_basis, n_factors)))[0]
    return curves * random.choice([-1, 1], (count, 1, n_factors))


def smallest_p_value(first, last, features):
    """Paired comparisons of the ranks of each feature and of its size, with Bonferroni's correction."""
    values = features(jax.tree.map(lambda *both: np.concatenate(both), first, last))
    flat = np.hstack([value.reshape(len(value), -1) for value in values.values()])
    ranks = stats.rankdata(np.hstack([flat, np.abs(flat - np.median(flat, axis=0))]), axis=0)
    return stats.ttest_rel(*np.split(ranks, 2)).pvalue.min() * ranks.shape[1]


def all_moved(first, last):
    return all(
        np.isfinite(value).all() and (value != first[name]).mean() > 0.95 for name, value in last.items()
    )
