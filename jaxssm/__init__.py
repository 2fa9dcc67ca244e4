"""Maximum likelihood when part of the data is hidden, in JAX."""

from . import datasets, plot
from ._batch.fitting import fit_batch
from ._batch.result import Study
from ._batch.studies import bootstrap, study
from ._core.fields import constant, covariance, interval, nonnegative, positive, real, simplex
from ._core.laws import Blocks, Diffuse, Gaussian, Stationary
from ._core.parameters import parameter_names
from ._core.platform import enable_small_loops as _enable_small_loops
from ._core.results import Simulation, States
from ._core.series import Panel, Series
from ._core.statespace import AbstractStateSpace
from ._core.status import AccuracyWarning, FitWarning, Status, StatusCode
from ._core.timeline import Step
from ._core.verbs import filter, forecast, log_likelihood, sample_states, simulate, smooth
from ._diffusion.dtq import DTQ
from ._diffusion.models import CIR, CKLS, AbstractSDE, DoubleWell, OrnsteinUhlenbeck
from ._estimation.derivatives import information, score
from ._estimation.diagnostics import diagnostics, residuals
from ._estimation.em import EM, EMGradient
from ._estimation.fit import fit
from ._estimation.likelihood_ratios import likelihood_ratio_test, profile_interval
from ._estimation.missing import missing_fraction, recursive_inverse
from ._estimation.one_step import one_step_estimates
from ._estimation.optimizers import LBFGS, Newton
from ._estimation.result import Fit
from ._linear.arima import ARIMA
from ._linear.augmented import AugmentedState
from ._linear.factors import DynamicFactor
from ._linear.kalman import Kalman, ParallelKalman, SquareRootKalman
from ._linear.model import AbstractLinearGaussian, LinearGaussian
from ._linear.ready_made import FixedEffects, LocalLevel, RandomEffects
from ._linear.regression import Regression
from ._linear.structural import Structural
from ._mixture.enumeration import Enumeration
from ._mixture.jump_model import JumpMixture
from ._mixture.model import AbstractMixture
from ._mixture.paths import Cohort, JumpPaths
from ._multiplicative.laws import RootGammaMixture
from ._multiplicative.method import GammaMixture
from ._multiplicative.model import MultiplicativeOU
from ._nonlinear.gaussian import Extended, Unscented
from ._nonlinear.grid import Grid
from ._nonlinear.ml import ml_filter, ml_smooth
from ._nonlinear.models import StochasticVolatility, TanhModel
from ._nonlinear.particle import Particle
from ._report.storage import load, save

__version__ = "0.1.0"

__all__ = [
    "ARIMA",
    "CIR",
    "CKLS",
    "DTQ",
    "EM",
    "LBFGS",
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
    "GammaMixture",
    "Gaussian",
    "Grid",
    "JumpMixture",
    "JumpPaths",
    "Kalman",
    "LinearGaussian",
    "LocalLevel",
    "MultiplicativeOU",
    "Newton",
    "OrnsteinUhlenbeck",
    "Panel",
    "ParallelKalman",
    "Particle",
    "RandomEffects",
    "Regression",
    "RootGammaMixture",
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
    "TanhModel",
    "Unscented",
    "bootstrap",
    "constant",
    "covariance",
    "datasets",
    "diagnostics",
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
    "simplex",
    "simulate",
    "smooth",
    "study",
]

_enable_small_loops()
