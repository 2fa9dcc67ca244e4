"""Maximum likelihood when part of the data is hidden, in JAX."""

from . import datasets, extend, plot
from ._batch.bootstrap import bootstrap
from ._batch.fit_batch import fit_batch
from ._batch.study import study
from ._batch.study_result import Study
from ._compilation.fingerprint import record_own_code as _record_own_code
from ._core.decoding import most_likely_path
from ._core.distributions import Gaussian
from ._core.draws import sample_states, simulate
from ._core.initial import Blocks, Diffuse, Stationary
from ._core.simulation import Simulation
from ._core.state_space import AbstractStateSpace
from ._core.states import States
from ._core.status import Status, StatusCode
from ._core.steps import Step
from ._core.verbs import filter, forecast, log_likelihood, smooth
from ._data.series import Panel, Series
from ._estimation.fit import fit
from ._estimation.fit_result import Fit
from ._estimation.optimize.em import EM, EMGradient
from ._estimation.optimize.iterated_filtering import IteratedFiltering
from ._estimation.optimize.lbfgs import LBFGS
from ._estimation.optimize.newton import Newton
from ._families.diffusion.base import AbstractSDE
from ._families.diffusion.dtq import DTQ
from ._families.diffusion.models import CIR, CKLS, DoubleWell, OrnsteinUhlenbeck
from ._families.discrete.base import AbstractHMM
from ._families.discrete.forward_backward import ForwardBackward
from ._families.discrete.models.gaussian import GaussianHMM
from ._families.discrete.models.multi_state import MultiState
from ._families.discrete.models.poisson import PoissonHMM
from ._families.discrete.models.switching_regression import SwitchingRegression
from ._families.linear.augmented_state import AugmentedState
from ._families.linear.base import AbstractLinearGaussian
from ._families.linear.kalman import Kalman, ParallelKalman, SquareRootKalman
from ._families.linear.linear_gaussian import LinearGaussian
from ._families.linear.models.arima import ARIMA
from ._families.linear.models.dynamic_factor import DynamicFactor
from ._families.linear.models.local_level import LocalLevel
from ._families.linear.models.panel_effects import FixedEffects, RandomEffects
from ._families.linear.models.regression import Regression
from ._families.linear.models.structural import Structural
from ._families.mixture.base import AbstractMixture
from ._families.mixture.enumeration import Enumeration
from ._families.mixture.jump.data import Cohort, JumpPaths
from ._families.mixture.jump.model import JumpMixture
from ._families.multiplicative.distributions import RootGammaMixture
from ._families.multiplicative.gamma_mixture import GammaMixture
from ._families.multiplicative.model import MultiplicativeOU
from ._families.nonlinear.extended_unscented import Extended, Unscented
from ._families.nonlinear.grid import Grid
from ._families.nonlinear.ml_smoother import ml_filter, ml_smooth
from ._families.nonlinear.models import StochasticVolatility, TanhModel
from ._families.nonlinear.particle import Particle
from ._inference.delta_method import delta_method
from ._inference.diagnostics import diagnostics, residuals
from ._inference.information import information, score
from ._inference.likelihood_ratio import likelihood_ratio_test
from ._inference.missing_information import missing_fraction, recursive_inverse
from ._inference.one_step import one_step_estimates
from ._inference.profile import profile_interval
from ._inference.selection import select
from ._inference.selection_result import Selection
from ._io.old_pickles import add_former_modules as _add_former_modules
from ._io.save import load, save
from ._numerics.faults import AccuracyWarning, FitWarning
from ._numerics.plan import execution_plan
from ._numerics.platform import enable_small_loops as _enable_small_loops
from ._parameters.fields import constant, covariance, interval, nonnegative, positive, real, simplex
from ._parameters.layout import parameter_names
from ._training.train import Training, train
from ._training.unconstrain import unconstrain

__version__ = "0.1.0"

__all__ = [
    "ARIMA",
    "CIR",
    "CKLS",
    "DTQ",
    "EM",
    "LBFGS",
    "AbstractHMM",
    "AbstractLinearGaussian",
    "AbstractMixture",
    "AbstractSDE",
    "AbstractStateSpace",
    "AccuracyWarning",
    "AugmentedState",
    "Blocks",
    "Cohort",
    "Diffuse",
    "DoubleWell",
    "DynamicFactor",
    "EMGradient",
    "Enumeration",
    "Extended",
    "Fit",
    "FitWarning",
    "FixedEffects",
    "ForwardBackward",
    "GammaMixture",
    "Gaussian",
    "GaussianHMM",
    "Grid",
    "IteratedFiltering",
    "JumpMixture",
    "JumpPaths",
    "Kalman",
    "LinearGaussian",
    "LocalLevel",
    "MultiState",
    "MultiplicativeOU",
    "Newton",
    "OrnsteinUhlenbeck",
    "Panel",
    "ParallelKalman",
    "Particle",
    "PoissonHMM",
    "RandomEffects",
    "Regression",
    "RootGammaMixture",
    "Selection",
    "Series",
    "Simulation",
    "SquareRootKalman",
    "States",
    "Stationary",
    "Status",
    "StatusCode",
    "Step",
    "StochasticVolatility",
    "Structural",
    "Study",
    "SwitchingRegression",
    "TanhModel",
    "Training",
    "Unscented",
    "bootstrap",
    "constant",
    "covariance",
    "datasets",
    "delta_method",
    "diagnostics",
    "execution_plan",
    "extend",
    "filter",
    "fit",
    "fit_batch",
    "forecast",
    "information",
    "interval",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "missing_fraction",
    "ml_filter",
    "ml_smooth",
    "most_likely_path",
    "nonnegative",
    "one_step_estimates",
    "parameter_names",
    "plot",
    "positive",
    "profile_interval",
    "real",
    "recursive_inverse",
    "residuals",
    "sample_states",
    "save",
    "score",
    "select",
    "simplex",
    "simulate",
    "smooth",
    "study",
    "train",
    "unconstrain",
]

_add_former_modules()
_enable_small_loops()
_record_own_code()
