"""The public names, one a line. Type checkers read this file, and so does `__init__.py`."""

from . import plots as plots
from .analysis.bands import band as band
from .analysis.contrast.definition import Contrast as Contrast
from .api.adapters import GibbsAlgorithm as GibbsAlgorithm
from .api.adapters import GibbsKernel as GibbsKernel
from .api.backtesting import backtest as backtest
from .api.batch import fit_batch as fit_batch
from .api.comparison import compare as compare
from .api.fitting import find_map as find_map
from .api.fitting import fit as fit
from .api.result import Fit as Fit
from .api.result import load as load
from .blocks.dynamics.ar import AR as AR
from .blocks.dynamics.base import Dynamics as Dynamics
from .blocks.dynamics.common_trend import CommonTrend as CommonTrend
from .blocks.dynamics.random_walk import RandomWalk as RandomWalk
from .blocks.dynamics.regime_switching import RegimeSwitching as RegimeSwitching
from .blocks.dynamics.var import VAR as VAR
from .blocks.loadings.nelson_siegel import NelsonSiegel as NelsonSiegel
from .blocks.loadings.nelson_siegel import Svensson as Svensson
from .blocks.loadings.splines import SplineLoadings as SplineLoadings
from .blocks.noise.base import Noise as Noise
from .blocks.noise.correlated import CorrelatedNoise as CorrelatedNoise
from .blocks.noise.gaussian import GaussianNoise as GaussianNoise
from .blocks.noise.student import StudentNoise as StudentNoise
from .blocks.noise.volatile import VolatileNoise as VolatileNoise
from .blocks.regression import Regression as Regression
from .blocks.volatility.base import Volatility as Volatility
from .blocks.volatility.constant import ConstantVolatility as ConstantVolatility
from .blocks.volatility.stochastic import StochasticVolatility as StochasticVolatility
from .blocks.volatility.wishart import Wishart as Wishart
from .data import Curves as Curves
from .data import read_covariates as read_covariates
from .data import read_curves as read_curves
from .data.components import factor_range as factor_range
from .data.signals import spectra as spectra
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataWarning as DataWarning
from .errors import InputError as InputError
from .errors import SamplingError as SamplingError
from .model.mfdlm import MFDLM as MFDLM

__version__: str
