"""From a model, data and settings to a sampler and the start of each chain."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mfdlm_jax.blocks.base import Params
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.errors import InputError
from mfdlm_jax.inference.gibbs.factors import plan_factors
from mfdlm_jax.inference.gibbs.sweep import Gibbs
from mfdlm_jax.inference.moments import Summarising
from mfdlm_jax.inference.settings import Settings
from mfdlm_jax.inference.starts.principal import Guess, start_values
from mfdlm_jax.inference.state import ChainState, Sampler
from mfdlm_jax.inference.symmetry import Symmetry, find_symmetry
from mfdlm_jax.inference.target import Target, can_integrate
from mfdlm_jax.model import sites
from mfdlm_jax.model.composition import Bound
from mfdlm_jax.model.problem import Problem
from mfdlm_jax.model.relabelling import relabelled
from mfdlm_jax.model.sites import Sites
from mfdlm_jax.model.specification import fingerprint
from mfdlm_jax.runtime import backend
from mfdlm_jax.runtime.compiler import cached, compile_program, remembered, signature

#: A series this short has about as few steps as cyclic reduction has. And with this many entries in the blocks of
#: one time, one step's memory traffic takes as long as its launches.
_SHORT_SERIES, _FULL_DEVICE = 16, 94_000


class Setup(NamedTuple):
    """A sampler ready for a data set. Setups with the same `identity` run the same compiled programs."""

    bound: Bound
    layout: Sites
    symmetry: Symmetry
    sampler: Sampler
    identity: Hashable
    #: Whether chains begin with a search for the mode.
    polish: bool

    @property
    def recorded(self) -> Sites:
        """The sites of which draws are kept."""
        summarised = isinstance(self.sampler, Summarising)
        return {name: site for name, site in self.layout.items() if not (summarised and site.per_time)}

    def summarising(self) -> "Setup":
        """With running moments in place of the draws of per-time sites."""
        sampler = Summarising(self.sampler, self.layout, self.symmetry)
        return self._replace(sampler=sampler, identity=(self.identity, "summaries"))

    def begin(self, guess: Guess, problem: Problem) -> ChainState:
        """A chain's first state. Pure."""
        params: Params = start_values(self.bound.model, problem, guess)
        if self.polish:
            from mfdlm_jax.inference.starts.mode import find_mode

            params = find_mode(self.bound.model, self.layout, params, problem).params
        return self.sampler.init(params, problem)

    def first_state(self, guess: Guess, problem: Problem) -> ChainState:
        """`begin`, compiled."""
        guess = guess._replace(factors=_continued(guess.factors, problem.frame.shape))
        once = not self.polish and isinstance(getattr(self.sampler, "inner", self.sampler), Gibbs)
        program = compile_program(self.begin, guess, problem, identity=(self.identity, "begin"), once=once)
        return program(guess, problem)

    def state_at(self, params: Params) -> ChainState:
        """A chain's first state at a stored draw, whose curves alignment may have left out of order."""
        if (ranks := sites.ranking(self.layout)) in params:
            params = relabelled(params, self.layout, jnp.argsort(-params[ranks], axis=1))
        params = {name: _continued(value, self.layout[name].shape) for name, value in params.items()}
        arguments = params, self.bound.problem
        program = compile_program(self.sampler.init, *arguments, identity=(self.identity, "init"))
        return jax.tree.map(np.asarray, program(*arguments))


def _continued(value: Any, shape: tuple[int, ...]) -> Any:
    """A path, mirrored at its end to fill any padding."""
    widths = [(0, new - old) for old, new in zip(np.shape(value), shape, strict=True)]
    return np.pad(value, widths, mode="reflect") if widths else np.asarray(value)


def describe(bound: Bound) -> Sites:
    """The model's sites. This traces but does not compile, and refuses settings that do not fit the data."""
    identity = ("sites", fingerprint(bound.model), signature(bound.problem))
    return remembered(identity, lambda: sites.describe(bound.model, bound.problem))


def check(bound: Bound, settings: Settings) -> Sites:
    """Refuse what cannot be sampled, before anything compiles."""
    layout = describe(bound)
    if settings.init == "map" or settings.integrate:
        Target(bound.model, layout, integrate=True)
    if isinstance(settings.store, list) and (unknown := set(settings.store) - layout.keys()):
        paths = [name for name, site in layout.items() if site.per_time]
        raise InputError(
            f"store names {sorted(unknown)}, which the model does not have. Its per-time variables are {paths}."
        )
    return layout


def _parallel_in_time(frame: Frame, lanes: int) -> bool:
    """Whether cyclic reduction saves more in launches than it costs in memory traffic; see docs/performance.md."""
    entries = lanes * frame.n_series * frame.n_outcomes * frame.n_factors**2
    return not backend.current().serial and frame.n_times > _SHORT_SERIES and entries < _FULL_DEVICE


def prepare(bound: Bound, settings: Settings, n_sets: int = 1) -> Setup:
    """Choose and configure the sampler, for this many data sets at once. Call it with 64-bit types enabled."""
    lanes = -(-n_sets * settings.chains // jax.local_device_count())
    parallel = settings.smoother == "parallel" or (
        settings.smoother == "auto" and _parallel_in_time(bound.problem.frame, lanes)
    )
    layout, model = check(bound, settings), bound.model
    described = (fingerprint(model), signature(bound.problem))
    symmetry = remembered(
        ("symmetry", fingerprint(model), signature(bound.problem.frame)),
        lambda: find_symmetry(model, layout, bound.problem.frame),
    )
    exact = settings.method != "paper"
    switches = {"exact": exact, "parallel": parallel, "exchangeable": exact and symmetry.exchangeable}
    bound = bound.with_frame(bound.problem.frame.with_sampling(**switches))
    polish = settings.init == "map"
    details: Any
    sampler: Sampler
    if settings.method == "nuts":
        from mfdlm_jax.inference.nuts.sampler import Nuts

        integrate = can_integrate(model, layout) if settings.integrate is None else settings.integrate
        polish = can_integrate(model, layout) and settings.init != "random"
        # Naming the class has its programs traced in every process, which its closure needs (see below).
        details = Nuts, integrate, settings.warmup, settings.max_tree_depth
        sampler = Nuts(Target(model, layout, integrate), settings.warmup, settings.max_tree_depth)
    else:
        weakest = int(np.argmin(bound.problem.observations.count.sum((0, 1))))
        details = remembered(
            ("schedule", *described, weakest), lambda: plan_factors(model, bound.problem, weakest)
        )
        sampler = Gibbs(model, layout, symmetry, details)
    identity = (*described, settings.method, parallel, polish, details)
    # NumPyro's NUTS keeps its adaptation in a closure that `init` sets, so programs must share one sampler.
    return Setup(bound, layout, symmetry, cached((identity, "sampler"), lambda: sampler), identity, polish)
