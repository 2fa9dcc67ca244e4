"""Maximum likelihood when part of the data is hidden, in JAX."""

from . import datasets
from ._core.fields import constant, covariance, interval, nonnegative, positive, real, simplex
from ._core.laws import Blocks, Diffuse, Gaussian, Stationary
from ._core.parameters import parameter_names
from ._core.platform import enable_small_loops as _enable_small_loops
from ._core.results import Simulation, States
from ._core.series import Panel, Series
from ._core.status import AccuracyWarning, FitWarning, Status, StatusCode
from ._core.verbs import filter, log_likelihood, simulate, smooth
from ._estimation.derivatives import information, score
from ._estimation.em import EM, EMGradient
from ._estimation.fit import fit
from ._estimation.missing import missing_fraction, recursive_inverse
from ._estimation.one_step import one_step_estimates
from ._estimation.optimizers import LBFGS, Newton
from ._estimation.result import Fit
from ._linear.augmented import AugmentedState
from ._linear.kalman import Kalman
from ._linear.model import AbstractLinearGaussian, LinearGaussian
from ._linear.ready_made import FixedEffects, LocalLevel, RandomEffects
from ._linear.regression import Regression
from ._mixture.jump_model import JumpMixture
from ._mixture.model import AbstractMixture
from ._mixture.paths import Cohort, JumpPaths

__version__ = "0.1.0"

__all__ = [
    "EM",
    "LBFGS",
    "AbstractLinearGaussian",
    "AbstractMixture",
    "AccuracyWarning",
    "AugmentedState",
    "Blocks",
    "Cohort",
    "Diffuse",
    "EMGradient",
    "Fit",
    "FitWarning",
    "FixedEffects",
    "Gaussian",
    "JumpMixture",
    "JumpPaths",
    "Kalman",
    "LinearGaussian",
    "LocalLevel",
    "Newton",
    "Panel",
    "RandomEffects",
    "Regression",
    "Series",
    "Simulation",
    "States",
    "Stationary",
    "Status",
    "StatusCode",
    "constant",
    "covariance",
    "datasets",
    "filter",
    "fit",
    "information",
    "interval",
    "log_likelihood",
    "missing_fraction",
    "nonnegative",
    "one_step_estimates",
    "parameter_names",
    "positive",
    "real",
    "recursive_inverse",
    "score",
    "simplex",
    "simulate",
    "smooth",
]

_enable_small_loops()
