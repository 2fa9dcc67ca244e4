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
from ._estimation.fit import fit
from ._estimation.optimizers import LBFGS
from ._estimation.result import Fit
from ._linear.augmented import AugmentedState
from ._linear.kalman import Kalman
from ._linear.model import AbstractLinearGaussian, LinearGaussian
from ._linear.ready_made import FixedEffects, LocalLevel, RandomEffects
from ._linear.regression import Regression

__version__ = "0.1.0"

__all__ = [
    "LBFGS",
    "AbstractLinearGaussian",
    "AccuracyWarning",
    "AugmentedState",
    "Blocks",
    "Diffuse",
    "Fit",
    "FitWarning",
    "FixedEffects",
    "Gaussian",
    "Kalman",
    "LinearGaussian",
    "LocalLevel",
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
    "nonnegative",
    "parameter_names",
    "positive",
    "real",
    "score",
    "simplex",
    "simulate",
    "smooth",
]

_enable_small_loops()
