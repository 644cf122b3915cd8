"""The contract of every block: its sites, what it declares about them, and how it is replayed."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, ClassVar, Literal, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import Distribution

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.data import Curves

Params = dict[str, Array]
#: A hyperparameter as the user gives it: None for the default prior, a fixed value, or a prior.
Setting: TypeAlias = ArrayLike | Distribution | list | tuple | None

#: How strictly convergence is judged. A site that is "hidden" has a more readable twin.
Judged = Literal["strictly", "leniently", "hidden"]

#: Every model has these two sites.
FACTORS, COEFFICIENTS = "factors", "loading_coefficients"
#: A model with a mean curve stores it under this name, (tau, outcome).
MEAN_CURVE = "mean_curve"
#: The effect of a unit of each covariate curve at the same point, (tau, curve, outcome).
SAME_POINT = "same_point_effect"
#: Where factors are ranked by the size of their innovations, this site holds it, (set, factor).
FACTOR_SIZE = "factor_size"
PER_SERIES = ("outcome", "factor")
PER_TIME = ("series", "time", "outcome", "factor")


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
        judged: "leniently" for a hyperparameter that the data say little about, and that only steers others.
        governs_path: Whether it sets the variance of a latent path. Their joint mode is degenerate, so a search
            for the mode leaves it alone.
        ranks: Whether its values, largest first, number the factors.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    prior: Any = None
    signed: bool = False
    relative_to: int | None = None
    unit: Any = None
    judged: Judged = "strictly"
    governs_path: bool = False
    ranks: bool = False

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
    Plates named "outcome", "factor", "time" and "series" label the axes of a site. docs/blocks.md has the contract.

    Attributes:
        signed: The sites that change sign with their curve, as a mean of the factors does.
        lenient: The sites whose convergence is judged by the looser limits.
        timeless: Whether the block reads neither the clock nor the length of the series. Batches may then pad
            a series, and forecasts drop its distant past. A subclass does not inherit this: it must say so itself.
    """

    signed: ClassVar[tuple[str, ...]] = ()
    lenient: ClassVar[tuple[str, ...]] = ()
    timeless: ClassVar[bool] = False
    #: Terms of the density that cannot change when the curves turn, and that the collapsed move may therefore skip.
    rotation_invariant: ClassVar[tuple[str, ...]] = ()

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

    def plain_site(self, name: str, dims: tuple[str, ...], shape: tuple[int, ...]) -> Parameter:
        """What holds for a site that is written in plain NumPyro, and so is not among `parameters`."""
        signed = any(name in block.signed for block in self.family())
        lenient = any(name in block.lenient for block in self.family())
        return Parameter(dims, shape, signed=signed, judged="leniently" if lenient else "strictly")

    def family(self) -> Iterator["Block"]:
        """This block and all those inside it."""
        yield self
        for part in vars(self).values():
            if isinstance(part, Block):
                yield from part.family()

    @property
    def reads_points(self) -> bool:
        """Whether the block needs `frame.points`."""
        return False

    def axis_labels(self) -> dict[str, Any]:
        """The labels of any axes of the block's own."""
        return {}

    def reads_clock(self) -> bool:
        """Whether this block itself may depend on the position of a time in the series."""
        return not vars(type(self)).get("timeless", False)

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

    def path_waves(self, frame: Frame) -> dict[str, tuple[int, ...]]:
        """For paths to which the collapsed move should add waves, the shape (wave, outcome, factor) of those."""
        return self._gather(lambda part: part.path_waves(frame))

    def carry(self, old: Params, new: Params, waves: Params, frame: Frame) -> dict[str, tuple[Array, Array]]:
        """Paths moved along with their parameters, from `old` to `new`, and by their `waves`.

        With each comes its log density plus the log Jacobian of the move, up to a constant.
        """
        return self._gather(lambda part: part.carry(old, new, waves, frame))

    def extend(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        """Paths that are dependent over time, continued from the prior to the length of `frame`."""
        keys = (jax.random.fold_in(key, index) for index in itertools.count())
        return self._gather(lambda part: part.extend(next(keys), params, frame))

    def report(self, params: Params, frame: Frame) -> Params:
        """Sites whose stored value differs from the sampled one, without changing what the model says."""
        return self._gather(lambda part: part.report(params, frame))

    def unreport(self, key: PRNGKeyArray, params: Params, frame: Frame) -> Params:
        """Posterior draws of the values that `report` replaced by a constant."""
        return self._gather(lambda part: part.unreport(key, params, frame))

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
