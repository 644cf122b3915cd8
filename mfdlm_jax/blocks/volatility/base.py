"""The variance of the factors' innovations: constant, stochastic, or a covariance matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import PER_SERIES, Block, Frame, Parameter, Params, Setting, choose
from mfdlm_jax.blocks.conditionals import draw_scale
from mfdlm_jax.blocks.distributions import HalfTWishart, InverseWishart, PrecisionGamma
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator, variates
from mfdlm_jax.kernels.matrices import as_matrices, diagonals
from mfdlm_jax.kernels.system import Factors, scatter


class Shocks(NamedTuple):
    """Innovations e such that `unmix` e has independent elements with these log variances."""

    log_variance: Array
    unmix: Array | None = None


class Volatility(Block):
    """A block that returns the innovations' log variance, in any shape that broadcasts against the factors."""

    def start(self, innovations: Factors, frame: Frame) -> Params:
        """Start values, from rough innovations."""
        return {}

    def update(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        """New values of the sites, given the innovations from time `order` on."""
        return {}


def scale_prior(frame: Frame, scale: Array) -> dist.Distribution:
    """The default prior of a standard deviation."""
    return PrecisionGamma(0.001, 0.001) if frame.paper_priors else dist.HalfCauchy(scale)


def mean_squares(innovations: Factors, frame: Frame) -> Array:
    return (innovations**2).mean((0, 1)) + 1e-10 * frame.change[:, None] ** 2


@dataclass(frozen=True, eq=False)
class ConstantVolatility(Volatility):
    """One innovation standard deviation for each outcome and factor.

    Args:
        sd: Fixed values or a prior, (outcome, factor). Half-Cauchy on the scale of the data by default.
    """

    sd: Setting = None

    def __post_init__(self) -> None:
        checks.within(self.sd, "sd", 0)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        prior = choose(self.sd, scale_prior(frame, frame.change[:, None]), "sd", frame.shape[2:])
        return {"innovation_sd": Parameter(PER_SERIES, frame.shape[2:], prior, unit=1.0)}

    def __call__(self, frame: Frame) -> Array:
        return 2 * jnp.log(self.sample_parameters(frame)["innovation_sd"])

    def start(self, innovations: Factors, frame: Frame) -> Params:
        return {"innovation_sd": jnp.sqrt(mean_squares(innovations, frame))}

    def update(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        parameter = self.parameters(frame)["innovation_sd"]
        if not parameter.free:
            return {}
        squares, count = (innovations[:, order:] ** 2).sum((0, 1)), frame.n_series * (frame.n_times - order)
        return {"innovation_sd": draw_scale(key, parameter.prior, count, squares, params["innovation_sd"])}


@dataclass(frozen=True, eq=False)
class Wishart(Volatility):
    """Constant, correlated innovations: a covariance across outcomes for each factor, or across everything.

    By default standard deviations are half-t on the scale of the data and correlations uniform. With the paper's
    priors, or given `dof` or `sd`, the precision is Wishart with expectation diag(sd)^-2.

    Args:
        structure: "factor" or "full".
        dof: The Wishart's degrees of freedom; the size of the matrix by default.
        sd: Its guess at the standard deviations, (outcome, factor).
        covariance: A fixed covariance: (factor, outcome, outcome), or for "full" a square matrix over
            (outcome, factor).
    """

    structure: str = "factor"
    dof: float | None = None
    sd: Setting = None
    covariance: Setting = None

    def __post_init__(self) -> None:
        checks.one_of(self.structure, "structure", ("factor", "full"))
        checks.within(self.dof, "dof", 0)
        checks.within(self.sd, "sd", 0)
        if self.covariance is not None and not isinstance(self.covariance, dist.Distribution):
            checks.within(self.covariance, "covariance")
            matrix = np.asarray(self.covariance, float)
            square = matrix.ndim >= 2 and matrix.shape[-1] == matrix.shape[-2]
            if not (square and np.allclose(matrix, matrix.mT) and (np.linalg.eigvalsh(matrix) > 0).all()):
                raise InputError("A fixed covariance must be a symmetric, positive definite matrix.")

    def width(self, frame: Frame) -> int:
        return frame.n_outcomes * (1 if self.structure == "factor" else frame.n_factors)

    def parameters(self, frame: Frame) -> dict[str, Parameter]:
        size = self.width(frame)
        guess = jnp.ones(1) if frame.paper_priors else frame.change[:, None]
        sd = (
            jnp.broadcast_to(choose(self.sd, guess, "sd", frame.shape[2:]), frame.shape[2:])
            .reshape(size, -1)
            .T
        )
        dof = float(size if self.dof is None else self.dof)
        if dof <= size - 1:
            raise InputError(f"A Wishart over {size} innovations needs dof above {size - 1}; got {dof:g}.")
        conjugate = frame.paper_priors or self.dof is not None or self.sd is not None
        shape = (len(sd), size, size)
        prior = choose(
            self.covariance,
            InverseWishart(dof, dof * sd**2) if conjugate else HalfTWishart(sd),
            "covariance",
            shape,
        )
        return {"innovation_covariance": Parameter(matrix_dims(self.structure), shape, prior, signed=True)}

    def __call__(self, frame: Frame) -> Shocks:
        factor = jnp.linalg.cholesky(self.sample_parameters(frame)["innovation_covariance"])
        sd = diagonals(factor)
        unmix = solve_triangular(factor, as_matrices(jnp.ones_like(sd)), lower=True) * sd[:, :, None]
        return Shocks(2 * jnp.log(sd.T).reshape(frame.shape[2:]), jnp.moveaxis(unmix, 0, 2)[None, None])

    def start(self, innovations: Factors, frame: Frame) -> Params:
        variances = mean_squares(innovations, frame).reshape(self.width(frame), -1).T
        return {"innovation_covariance": as_matrices(variances)}

    def update(
        self, key: PRNGKeyArray, params: Params, innovations: Factors, order: int, frame: Frame
    ) -> Params:
        prior = self.parameters(frame)["innovation_covariance"].prior
        if not isinstance(prior, InverseWishart):
            return {}
        scale_key, key = generator.split(key)
        squares = scatter(innovations[:, order:], self.width(frame))
        scale = as_matrices(prior.scale_given(scale_key, params["innovation_covariance"]))
        dof = prior.dof + frame.n_series * (frame.n_times - order)
        return {"innovation_covariance": variates.inverse_wishart(key, dof, scale + squares)}


def matrix_dims(structure: str) -> tuple[str, ...]:
    """The axes of matrices over the outcomes of each factor, or of one matrix over all (outcome, factor) states."""
    return (
        ("factor", "outcome", "outcome_other")
        if structure == "factor"
        else ("single", "state", "state_other")
    )
