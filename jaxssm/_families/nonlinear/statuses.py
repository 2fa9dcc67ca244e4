"""The statuses of particle filters, Gaussian filters and the ML smoother."""

from jaxssm._core.status_codes import Severity, register_status

COLLAPSE = register_status(
    12,
    "COLLAPSE",
    Severity.FAILURE,
    "The particle filter collapsed{place}: every particle has zero weight. The observation is "
    "impossible, or needs more `particles` or a `proposal_law`.",
)
UNINFORMATIVE = register_status(
    18,
    "UNINFORMATIVE",
    Severity.DOUBT,
    "The mean of the observations does not depend on the state, so a Gaussian filter learns "
    "nothing from them. Use Grid or Particle.",
)
FEW_PARTICLES = register_status(
    19,
    "FEW_PARTICLES",
    Severity.DOUBT,
    "One particle took nearly all the weight{place}, so the result is unreliable. Raise "
    "`particles`, give the model a `proposal_law`, or check that observation.",
)
NO_MODE = register_status(
    30,
    "NO_MODE",
    Severity.DOUBT,
    "The iteration did not reach a maximum{place}, so the estimate and its variance there are "
    'unreliable. Raise `max_steps`, or use iteration="newton".',
)
DEGENERATE_PATHS = register_status(
    36,
    "DEGENERATE_PATHS",
    Severity.DOUBT,
    "The paths have degenerated: they descend from fewer than ten particles{place} and before, so "
    "their spread there is too small. Without a density for the transition they can only follow "
    "their ancestors. Raise `particles`, or give the transition a `log_prob`.",
)
