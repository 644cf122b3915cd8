"""What every block has in common: the frame it is given, its parameters, and how it is replayed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import Distribution

from mfdlm_jax.blocks import checks
from mfdlm_jax.data import Curves

Params = dict[str, Array]
#: A hyperparameter as the user gives it: None for the default prior, a fixed value, or a prior.
Setting: TypeAlias = ArrayLike | Distribution | list | tuple | None

PER_SERIES = ("outcome", "factor")
PER_TIME = ("series", "time", "outcome", "factor")


def _static(default: Any = None) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frame:
    """What a block may know about the data: sizes, and the scales from which default priors are built.

    Attributes:
        level, spread, change: For each outcome, the root mean square of its values, of their departures from
            the mean curve, and of their changes from one step to the next.
        span: The length of the range of tau.
        basis: Constants of the loadings' basis.
        covariates: The covariates of a regression, (time, covariate).
        covariate_size: The root mean square of each.
        unseen: For each set of curves, a few smooth functions that are small at the observed points.
        warming: Whether the chain is in the first half of its warm-up, where moves need not be exact.
        ordered: Whether the smoothing parameters are being held in order.
        common: Whether all outcomes have the same curves.
        paper_priors: Whether defaults are the paper's constants.
        exact: False for the published sweep.
        parallel: Whether paths are drawn parallel in time.
        exchangeable: Whether the model treats all factors alike.
    """

    level: Float[Array, " outcome"]
    spread: Float[Array, " outcome"]
    change: Float[Array, " outcome"]
    span: ArrayLike
    basis: Array
    covariates: Float[Array, "time covariate"]
    covariate_size: Float[Array, " covariate"]
    unseen: Float[Array, "set basis direction"]
    warming: Any = False
    ordered: Any = True
    n_series: int = _static()
    n_times: int = _static()
    n_outcomes: int = _static()
    n_factors: int = _static()
    n_basis: int = _static()
    common: bool = _static(True)
    paper_priors: bool = _static(False)
    exact: bool = _static(True)
    parallel: bool = _static(False)
    exchangeable: bool = _static(False)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The shape of the factors."""
        return self.n_series, self.n_times, self.n_outcomes, self.n_factors

    @property
    def initial_sd(self) -> Array:
        """The prior standard deviation of the first factors of each series, with the factors' four axes."""
        sd = jnp.full(self.n_outcomes, 100.0) if self.paper_priors else 3 * jnp.asarray(self.level)
        return sd[None, None, :, None]


@dataclass(frozen=True)
class Parameter:
    """One site of a block.

    Attributes:
        dims: The names of its axes. Alignment permutes the axes named after factors.
        prior: A distribution, a fixed value, or None if the block samples or computes the site itself.
        signed: Whether it changes sign with its curve. If it has no second outcome or factor axis and is not
            `relative_to` an outcome, it then also turns with the curves.
        relative_to: An outcome with whose curve it changes sign too.
        unit: If given, the site moves together with the rotation, with the factors integrated out, and this is
            its natural size on the unconstrained scale.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    prior: Any = None
    signed: bool = False
    relative_to: int | None = None
    unit: Any = None

    @property
    def free(self) -> bool:
        return isinstance(self.prior, Distribution)

    def sample(self, name: str) -> Array:
        """Run the site: a sample from the prior, or a record of the fixed value."""
        if not self.free:
            return numpyro.deterministic(name, _fixed(self))
        batch = self.shape[: len(self.shape) - self.prior.event_dim]
        return numpyro.sample(name, self.prior.expand(batch).to_event(len(batch)))


class Block:
    """A part of a model: calling it with a `Frame` runs its NumPyro sites and returns its contribution.

    Only `__call__` is required. Sites that no `update` returns are sampled by NUTS inside the Gibbs sweep.
    Plates named "outcome", "factor", "time" and "series" label the axes of a site, and `signed` lists the sites
    that change sign with their curve, as a mean of the factors does.
    """

    signed: ClassVar[tuple[str, ...]] = ()

    def __call__(self, frame: Frame) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, frame).")

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        """The sites of this block itself, without those of its parts."""
        return {}

    def parts(self) -> Iterator["Block"]:
        """The blocks nested in this one that share its frame."""
        return (value for value in vars(self).values() if isinstance(value, Block))

    def layout(self, frame: Frame) -> dict[str, Parameter]:
        """The sites of this block and its parts."""
        return self.parameters(frame) | self._gather(lambda part: part.layout(frame))

    def resolve(self, data: Curves) -> Self:
        """This block with names and defaults that depend on the data settled, or an `InputError`."""
        if not is_dataclass(self):
            return self
        nested = {
            f.name: getattr(self, f.name) for f in fields(self) if isinstance(getattr(self, f.name), Block)
        }
        return (
            replace(self, **{name: part.resolve(data) for name, part in nested.items()}) if nested else self
        )

    def bends(self, frame: Frame) -> dict[str, tuple[int, ...]]:
        """For paths that the collapsed move should bend, the shape (mode, outcome, factor) of the coordinates."""
        return self._gather(lambda part: part.bends(frame))

    def carry(self, old: Params, new: Params, bends: Params, frame: Frame) -> dict[str, tuple[Array, Array]]:
        """Paths moved along with their parameters, from `old` to `new`, and by their `bends`.

        With each comes its log density plus the log Jacobian of the move, up to a constant.
        """
        return self._gather(lambda part: part.carry(old, new, bends, frame))

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        """Paths that are dependent over time, continued from the prior to the length of `frame`."""
        keys = (jax.random.fold_in(key, index) for index in range(len(vars(self))))
        return self._gather(lambda part: part.extend(next(keys), params, frame))

    def report(self, params: Params, frame: Frame) -> Params:
        """Sites whose stored value differs from the sampled one, without changing what the model says."""
        return self._gather(lambda part: part.report(params, frame))

    def sample_parameters(self, frame: Frame) -> Params:
        """Run the sites of the parameters that have a prior or a fixed value."""
        return {name: p.sample(name) for name, p in self.parameters(frame).items() if p.prior is not None}

    def current(self, params: Params, frame: Frame) -> Params:
        """`params` together with this block's fixed values."""
        fixed = {name: p for name, p in self.parameters(frame).items() if p.prior is not None and not p.free}
        return params | {name: _fixed(parameter) for name, parameter in fixed.items()}

    def replay(self, params: Params, frame: Frame) -> Any:
        """What the block returns when its sites take the values in `params`."""
        with handlers.block():
            return handlers.substitute(self, data=params)(frame)

    def _gather(self, collect: Callable[["Block"], dict]) -> dict:
        return {name: value for part in self.parts() for name, value in collect(part).items()}


def _fixed(parameter: Parameter) -> Array:
    return jnp.broadcast_to(jnp.asarray(parameter.prior, float), parameter.shape)


def choose(setting: Setting, default: Any, name: str, shape: tuple[int, ...]) -> Any:
    """The user's prior or fixed value if there is one, checked against `shape`, and otherwise `default`."""
    if setting is None:
        return default
    given = setting.shape() if isinstance(setting, Distribution) else np.shape(setting)  # type: ignore[arg-type]
    checks.broadcasts(given, name, shape)
    return setting if isinstance(setting, Distribution) else np.asarray(setting, float)
