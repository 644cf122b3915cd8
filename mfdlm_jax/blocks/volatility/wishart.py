"""Constant, correlated innovations."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jaxtyping import PRNGKeyArray

from mfdlm_jax.blocks import checks
from mfdlm_jax.blocks.base import Parameter, Params, Setting, choose
from mfdlm_jax.blocks.distributions import HalfTWishart
from mfdlm_jax.blocks.frame import Frame
from mfdlm_jax.blocks.volatility.base import Shocks, Volatility, mean_squares
from mfdlm_jax.errors import InputError
from mfdlm_jax.kernels import generator
from mfdlm_jax.kernels.matrices import as_matrices, diagonals
from mfdlm_jax.kernels.system import Factors, scatter

#: The data cannot tell a minor factor's covariance from a singular one, near which the sampler all but stops.
#: An inverse Wishart keeps away from those. With this scale its sds have the median of `ConstantVolatility`'s slab.
_SCALE_AMONG_SPARES = 0.125


@dataclass(frozen=True, eq=False)
class Wishart(Volatility):
    """Constant, correlated innovations: a covariance across outcomes for each factor, or across everything.

    By default standard deviations are half-t on the scale of the data and correlations uniform. Under
    `ShrunkLoadings` the prior is an inverse Wishart with uniform correlations. With the paper's priors, or given `dof`
    or `sd`, the precision is Wishart with expectation diag(sd)^-2.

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

    timeless = True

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
        sd = jnp.broadcast_to(choose(self.sd, guess, "sd", frame.shape[2:]), frame.shape[2:])
        sd = sd.reshape(size, -1).T
        dof = float(size if self.dof is None else self.dof)
        if dof <= size - 1:
            raise InputError(f"A Wishart over {size} innovations needs dof above {size - 1}; got {dof:g}.")
        conjugate = frame.paper_priors or self.dof is not None or self.sd is not None
        shape = (len(sd), size, size)
        default: dist.Distribution = HalfTWishart(sd)
        if conjugate:
            default = dist.InverseWishart(dof, as_matrices(dof * sd**2))
        elif frame.domain.spare is not None:
            default = dist.InverseWishart(size + 1.0, as_matrices(_SCALE_AMONG_SPARES * sd**2))
        prior = choose(self.covariance, default, "covariance", shape)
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
        scale_key, key = generator.split(key)
        if isinstance(prior, HalfTWishart):
            scale = prior.draw_scale_matrix(scale_key, params["innovation_covariance"])
        elif isinstance(prior, dist.InverseWishart) and self.covariance is None:
            scale = prior.scale_matrix
        else:
            return {}
        squares = scatter(innovations[:, order:], self.width(frame))
        dof = jnp.ravel(prior.concentration)[0] + frame.n_series * (frame.n_times - order)
        return {
            "innovation_covariance": dist.InverseWishart(dof, scale + squares, validate_args=False).sample(
                key
            )
        }


def matrix_dims(structure: str) -> tuple[str, ...]:
    """The axes of matrices over the outcomes of each factor, or of one matrix over all (outcome, factor) states."""
    return (
        ("factor", "outcome", "outcome_other")
        if structure == "factor"
        else ("single", "state", "state_other")
    )
