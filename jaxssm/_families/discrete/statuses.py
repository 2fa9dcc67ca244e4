"""The statuses of models with discrete states."""

from jaxssm.extend import Severity, register_status

INVALID_TRANSITION = register_status(
    39,
    "INVALID_TRANSITION",
    Severity.MISTAKE,
    "`transition_matrix` or `initial_probabilities` does not give probabilities{place}. No entry "
    "may be negative, and each row must sum to one: row i is the law of the state after state i.",
)
NO_STATIONARY_LAW = register_status(
    40,
    "NO_STATIONARY_LAW",
    Severity.MISTAKE,
    "The chain has more than one stationary law, because some states never lead to each other. "
    "Give the law of the first state as `initial=`, or write `initial_probabilities`.",
)
