"""The contract of loading curves."""

from typing import ClassVar

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks.base import Block, Params
from mfdlm_jax.blocks.frame import Domain, Frame
from mfdlm_jax.blocks.loadings.basis import Basis
from mfdlm_jax.data import Curves
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import curves
from mfdlm_jax.kernels.projection import Loadings as Coefficients


class Loadings(Block):
    """A block that returns the curves' coefficients in its basis, (set, basis, factor)."""

    #: Whether there may be any number of curves, orthonormal and free to turn inside their span. Their
    #: coefficients are then sampled, and the constants of their basis are a diagonal roughness penalty.
    orthonormal: ClassVar[bool] = False
    #: Whether the factors are numbered by the size of their innovations, and not by a site of this block.
    ranked_by_size: ClassVar[bool] = False
    n_factors: int | None
    common: bool

    def basis(self, data: Curves) -> Basis:
        raise NotImplementedError

    def n_sets(self, frame: Frame) -> int:
        """How many sets of curves there are."""
        return 1 if self.common else frame.n_outcomes

    def start(self, coefficients: Coefficients, frame: Frame) -> Params:
        """Start values, from the principal curves."""
        return {}

    def update(
        self, key: PRNGKeyArray, params: Params, statistics: curves.CurveStatistics, frame: Frame
    ) -> Params:
        """New values of the sites, given the factors."""
        return {}

    def domain(self, data: Curves, basis: Basis) -> Domain:
        span = np.float64(data.grid[-1] - data.grid[0])
        n_basis = basis(data.grid[:1]).shape[1]
        return Domain(span, basis.constants, self.weak_directions(data, basis), n_basis, self.common)

    def weak_directions(self, data: Curves, basis: Basis) -> np.ndarray:
        """Orthonormal directions (set, basis, direction) in which curves can change and hardly alter the fit."""
        return np.zeros((1, basis(data.grid[:1]).shape[1], 0))

    def follow(self, old: Params, turned: Coefficients, frame: Frame) -> tuple[Params, Array]:
        """The other sites for orthonormal curves that have turned, and the log prior of all with its Jacobian."""
        raise NotImplementedError

    def log_prior(self, params: Params, frame: Frame) -> Array:
        """The part of the log prior that depends on the order of orthonormal curves."""
        raise NotImplementedError

    def prior_precision(self, params: Params, frame: Frame) -> Array:
        """The diagonal prior precision (set, factor, basis) of the coefficients of orthonormal curves."""
        raise NotImplementedError

    def mode_penalty(self, params: Params) -> Array | float:
        """What a search for the mode takes off the log density, to stay out of its spikes."""
        return 0.0

    def check_points(self, data: Curves) -> None:
        """Refuse more factors than the points can tell apart."""
        if self.common:
            where, points = "The data have", len(data.grid)
        else:
            points, name = min(zip(map(len, data.tau), data.outcomes, strict=True))
            where = f"Outcome {name!r} has"
        if self.n_factors is not None and self.n_factors > points:
            raise InputError(
                f"{where} {points} distinct points, too few for {self.n_factors} factors. "
                f"Use at most {points} factors (n_factors, --factors)."
            )
