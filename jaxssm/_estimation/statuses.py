"""The statuses of fits and information matrices, in any family."""

from jaxssm._core.status_codes import Severity, register_status

NO_Q_FUNCTION = register_status(
    8,
    "NO_Q_FUNCTION",
    Severity.MISTAKE,
    "The Q function, which EM, EM-gradient and the complete information need, does not exist "
    "here. Either a free parameter enters an equation that has no noise, so that the complete "
    "data would fix it exactly, or the data leave a diffuse state undetermined. Start free "
    "variances above zero, hold such parameters with `fixed=`, or use LBFGS() and the observed "
    "information.",
)
MOVING_SUPPORT = register_status(
    32,
    "MOVING_SUPPORT",
    Severity.MISTAKE,
    "A parameter enters an equation without noise, or moves an end of the range of a law such as "
    "a uniform one. Fisher's identity misses both effects, and a pathwise derivative misses the "
    "second, or may not be finite. Hold the parameter with `fixed=`, or fit with "
    'optimizer=IteratedFiltering(). Without noise, Particle(gradient="pathwise") serves too.',
)
NO_OBSERVATIONS = register_status(
    20,
    "NO_OBSERVATIONS",
    Severity.REFUSAL,
    "The data hold no observations, so there is nothing to fit.",
)
UNBOUNDED = register_status(
    23,
    "UNBOUNDED",
    Severity.DOUBT,
    "The fit did not converge: the likelihood is unbounded, and keeps rising as a variance or "
    "scale shrinks to zero, or a rate grows without limit. The model can match some of the data "
    "exactly: look for constant series, and for tied times.",
)
STALLED = register_status(
    22,
    "STALLED",
    Severity.DOUBT,
    "The fit did not converge: the optimiser can make no more progress, but this is not a "
    "maximum. Try other starting values, or float64.",
)
MAX_STEPS = register_status(
    21,
    "MAX_STEPS",
    Severity.DOUBT,
    "The fit did not converge within `max_steps`. Raise it, or fit again from `fit.model`.",
)
INFINITE_EFFECT = register_status(
    38,
    "INFINITE_EFFECT",
    Severity.DOUBT,
    "An effect runs to infinity, as when one group never makes some transition. Its estimate is "
    "only where the search stopped, and it has no standard error. Hold it with `fixed=`, or bound "
    "it with `log_prior=` or `profile_interval`.",
)
UNIDENTIFIED = register_status(
    24,
    "UNIDENTIFIED",
    Severity.DOUBT,
    "Some parameters are not identified, and have no finite standard error. Drop collinear "
    "inputs, or hold some parameters with `fixed=`.",
)
NOISY_INFORMATION = register_status(
    29,
    "NOISY_INFORMATION",
    Severity.DOUBT,
    "The standard errors are rough, and may be off by a quarter or more: beside the Monte Carlo "
    "noise, the likelihood hardly curves in some direction. Four times the `particles` halve that "
    "noise, and for one state Grid has none.",
)
BOUNDARY = register_status(
    25,
    "BOUNDARY",
    Severity.DOUBT,
    "The maximum is on the boundary of the parameter space. Parameters there have no standard "
    "error, and the others' treat them as known.",
)
SKIPPED_STEPS = register_status(
    35,
    "SKIPPED_STEPS",
    Severity.DOUBT,
    "Some steps were skipped, because the loss or its gradient was not finite. Lower the learning "
    "rate, clip the gradient, or look for data that are impossible under the model.",
)
SHORT_BURN_IN = register_status(
    37,
    "SHORT_BURN_IN",
    Severity.DOUBT,
    "The windows do not add up to the likelihood of the series, so the estimates may be biased. "
    "The model remembers more than the `burn_in` steps before a window. Raise `burn_in`, give the "
    "first state a wide or stationary law, or leave `batch_size` out.",
)
