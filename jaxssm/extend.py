"""The public interface for adding a family of models, a method or a constraint.

The manual's page "Extending the library" builds a small family from these names.
"""

from ._check_family import check_family
from ._core.capabilities import (
    AbstractAdaptive,
    AbstractExpectation,
    AbstractIdentifying,
    AbstractMonteCarlo,
    AbstractPadding,
    AbstractPredicting,
    AbstractProfiling,
    AbstractSampledExpectation,
    AbstractWithEStep,
    StandIn,
)
from ._core.method import AbstractMethod, Evaluation, total_of
from ._core.mixture_forecast import FiniteMixtureForecast
from ._core.model import AbstractModel
from ._core.simulation import simulate_tracks
from ._core.state_laws import StateLaws
from ._core.states import DiscreteStates, resumable
from ._core.status import first_failure, ok_status, status_if
from ._core.status_codes import Severity, register_status
from ._core.steps import (
    Origin,
    Track,
    each_track,
    ignores_step,
    require_scalar_series,
    time_series,
    uneven_time_faults,
    unit_keys,
)
from ._core.visit_simulation import simulate_visits
from ._core.visits import Visits
from ._data.base import AbstractData
from ._data.from_arrays import read_parameter
from ._data.labels import labels_of, relabel
from ._io.registry import register_saved
from ._numerics.arrays import readable
from ._numerics.faults import Fault, check_count
from ._numerics.least_squares import Concentration
from ._numerics.linalg import solve_semidefinite
from ._numerics.loops import cond, scan, while_loop
from ._numerics.markov_chain import MarkovChain
from ._parameters.chain_constraints import Intensities, SparseSimplex
from ._parameters.constraints import AbstractConstraint
from ._parameters.fields import declare, with_values
from ._parameters.lag_polynomials import autoregressive, moving_average
from ._parameters.layout import Layout

__all__ = [
    "AbstractAdaptive",
    "AbstractConstraint",
    "AbstractData",
    "AbstractExpectation",
    "AbstractIdentifying",
    "AbstractMethod",
    "AbstractModel",
    "AbstractMonteCarlo",
    "AbstractPadding",
    "AbstractPredicting",
    "AbstractProfiling",
    "AbstractSampledExpectation",
    "AbstractWithEStep",
    "Concentration",
    "DiscreteStates",
    "Evaluation",
    "Fault",
    "FiniteMixtureForecast",
    "Intensities",
    "Layout",
    "MarkovChain",
    "Origin",
    "Severity",
    "SparseSimplex",
    "StandIn",
    "StateLaws",
    "Track",
    "Visits",
    "autoregressive",
    "check_count",
    "check_family",
    "cond",
    "declare",
    "each_track",
    "first_failure",
    "ignores_step",
    "labels_of",
    "moving_average",
    "ok_status",
    "read_parameter",
    "readable",
    "register_saved",
    "register_status",
    "relabel",
    "require_scalar_series",
    "resumable",
    "scan",
    "simulate_tracks",
    "simulate_visits",
    "solve_semidefinite",
    "status_if",
    "time_series",
    "total_of",
    "uneven_time_faults",
    "unit_keys",
    "while_loop",
    "with_values",
]
