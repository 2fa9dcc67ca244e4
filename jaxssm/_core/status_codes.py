"""The outcomes that a status can hold: their numbers, their severity and their messages."""

import enum


class StatusCode(enum.IntEnum):
    """The outcomes that a `Status` can hold. Their numbers never change."""

    OK = 0
    INVALID_DATA = 1
    INVALID_PARAMETERS = 2
    UNSTABLE = 3
    IMPOSSIBLE = 4
    OVERFLOW = 5
    LOST_PRECISION = 6
    EXACT_FIT = 7
    NO_Q_FUNCTION = 8
    TOO_MANY_JUMPS = 9
    UNDEFINED_DENSITY = 10
    SINGULAR_NOISE = 11
    COLLAPSE = 12
    GRID_TOO_NARROW = 13
    GRID_TOO_COARSE = 14
    NONPOSITIVE_DIFFUSION = 15
    BOUNDARY_LEAK = 16
    TRUNCATED = 17
    UNINFORMATIVE = 18
    FEW_PARTICLES = 19
    NO_OBSERVATIONS = 20
    MAX_STEPS = 21
    STALLED = 22
    UNBOUNDED = 23
    UNIDENTIFIED = 24
    BOUNDARY = 25
    EMPTY_CLASS = 26
    IDENTICAL_CLASSES = 27
    UNVISITED_STATE = 28
    NOISY_INFORMATION = 29
    NO_MODE = 30
    SINGULAR_SCAN = 31
    MOVING_SUPPORT = 32
    PARTLY_MISSING = 33
    NEARLY_COLLINEAR = 34


def _codes(names: str) -> tuple[StatusCode, ...]:
    return tuple(StatusCode[name] for name in names.split())


MISTAKES = _codes("INVALID_PARAMETERS UNSTABLE NO_Q_FUNCTION SINGULAR_NOISE MOVING_SUPPORT")
"""Mistakes in the model or the request, which are errors outside a trace."""

_FAILURES = _codes(
    "NO_OBSERVATIONS PARTLY_MISSING NONPOSITIVE_DIFFUSION SINGULAR_SCAN TOO_MANY_JUMPS "
    "UNDEFINED_DENSITY OVERFLOW IMPOSSIBLE COLLAPSE"
)

DOUBTS = _codes(
    "GRID_TOO_COARSE GRID_TOO_NARROW BOUNDARY_LEAK TRUNCATED LOST_PRECISION EXACT_FIT "
    "NEARLY_COLLINEAR UNINFORMATIVE FEW_PARTICLES NO_MODE UNBOUNDED STALLED MAX_STEPS EMPTY_CLASS "
    "IDENTICAL_CLASSES UNVISITED_STATE UNIDENTIFIED NOISY_INFORMATION BOUNDARY"
)
"""Outcomes that leave a result, though one to read with care."""

BY_SEVERITY = (StatusCode.INVALID_DATA, *MISTAKES, *_FAILURES, *DOUBTS, StatusCode.OK)
"""Every code, from the gravest down. The numbers say nothing, as new codes are appended."""

MESSAGES = {
    StatusCode.OK: "All is well.",
    StatusCode.INVALID_DATA: (
        "The data are invalid: they hold an infinite value, a missing input that is needed, or "
        "times that this model cannot use. Call without `jit` or `vmap` to learn which."
    ),
    StatusCode.INVALID_PARAMETERS: (
        "A parameter breaks its constraint, or the model builds an invalid matrix from it. "
        "Call without `jit` or `vmap` to learn which."
    ),
    StatusCode.UNSTABLE: (
        "`initial` asks for a stationary start, but the transition is not stable: the stationary "
        "states need eigenvalues inside the unit circle, and must not depend on other states. "
        "Use `Diffuse()` for states that wander."
    ),
    StatusCode.IMPOSSIBLE: (
        "The data are impossible under the model{place}: their probability is zero, or too "
        "small for floating point. Look for a variance, a rate or a weight that is zero."
    ),
    StatusCode.OVERFLOW: (
        "The computation overflowed{place}. Look for an explosive transition, or rescale the data."
    ),
    StatusCode.LOST_PRECISION: (
        "Rounding may have spoilt the result{place}, because variances of very different sizes "
        "meet. Use `Diffuse()` in place of a huge initial or prior variance, and float64."
    ),
    StatusCode.EXACT_FIT: (
        "The model predicts the data to within their rounding error{place}, so the likelihood "
        "measures only rounding, and may be unbounded. Check whether the data are constant or an "
        "exact function of the inputs; in float32, centre them."
    ),
    StatusCode.NO_Q_FUNCTION: (
        "The Q function, which EM, EM-gradient and the complete information need, does not exist "
        "here. Either a free parameter enters an equation that has no noise, so that the complete "
        "data would fix it exactly, or the data leave a diffuse state undetermined. Start free "
        "variances above zero, hold such parameters with `fixed=`, or use LBFGS() and the observed "
        "information."
    ),
    StatusCode.TOO_MANY_JUMPS: (
        "A path could make over a million jumps before its horizon. Check that the rates and the "
        "horizon are in the same units of time."
    ),
    StatusCode.UNDEFINED_DENSITY: (
        "The model's log-density is NaN or +inf{place}. Check that it allows for missing values "
        "and for these parameters."
    ),
    StatusCode.SINGULAR_NOISE: (
        "This method needs densities, so the covariances of the first state and of both noises "
        "must be nonsingular. Use Kalman()."
    ),
    StatusCode.COLLAPSE: (
        "The particle filter collapsed{place}: every particle has zero weight. The observation is "
        "impossible, or needs more `particles` or a `proposal_law`."
    ),
    StatusCode.FEW_PARTICLES: (
        "One particle took nearly all the weight{place}, so the result is unreliable. Raise "
        "`particles`, give the model a `proposal_law`, or check that observation."
    ),
    StatusCode.GRID_TOO_NARROW: (
        "The grid is too narrow: probability reaches its edge{place}. Extend it."
    ),
    StatusCode.GRID_TOO_COARSE: (
        "The grid is too coarse{place}: a density is narrower than the spacing of its points. Use "
        "more points, or for DTQ fewer `substeps`."
    ),
    StatusCode.NONPOSITIVE_DIFFUSION: (
        "`diffusion(x)` is not positive, or `drift(x)` is not finite, at the observation{place}. "
        "Check that the data lie in the model's range, and declare scales with `positive()`."
    ),
    StatusCode.BOUNDARY_LEAK: (
        "Probability is lost through the boundary where the diffusion vanishes{place}, so the "
        "likelihood is too low. Raise `substeps`. If the process can reach the boundary, as CIR "
        "does when 2 · rate · mean < sigma², DTQ does not converge."
    ),
    StatusCode.TRUNCATED: (
        "The mixture is too short: more than 1e-8 of its mass was discarded{place}. Raise "
        "`components` in GammaMixture(components)."
    ),
    StatusCode.UNINFORMATIVE: (
        "The mean of the observations does not depend on the state, so a Gaussian filter learns "
        "nothing from them. Use Grid or Particle."
    ),
    StatusCode.NOISY_INFORMATION: (
        "The standard errors are rough, and may be off by a quarter or more: most of the "
        "information is missing, so Louis's identity is noisy. Four times the `particles` halve "
        "that noise, and for one state Grid has none."
    ),
    StatusCode.NO_MODE: (
        "The iteration did not reach a maximum{place}, so the estimate and its variance there are "
        'unreliable. Raise `max_steps`, or use iteration="newton".'
    ),
    StatusCode.SINGULAR_SCAN: (
        "ParallelKalman needs H Q Hᵀ + R to be nonsingular, and it is not{place}: an observation "
        "would be certain if the state before it were known. Use Kalman() or SquareRootKalman()."
    ),
    StatusCode.MOVING_SUPPORT: (
        "A parameter enters an equation without noise, or moves an end of the range of a law such "
        "as a uniform one. The derivatives of Particle come from Fisher's identity, which misses "
        "that effect. Hold the parameter with `fixed=`, give the equation some noise, or use "
        "Extended() or Unscented() if the laws are Gaussian."
    ),
    StatusCode.PARTLY_MISSING: (
        "A row of `y` is partly missing{place}, but the `log_prob` of `observation_law` gives one "
        "number for the whole row, so the missing entries cannot be left out. Use Gaussian, or a "
        "law with one `log_prob` for each series, or mark the whole row as missing."
    ),
    StatusCode.NEARLY_COLLINEAR: (
        "The data hardly tell the diffuse states apart{place}, so rounding may have spoilt the "
        "result. A short series cannot separate a trend from the harmonics of a long season. Use "
        "more data, fewer harmonics or a Gaussian start, and float64."
    ),
    StatusCode.NO_OBSERVATIONS: "The data hold no observations, so there is nothing to fit.",
    StatusCode.MAX_STEPS: (
        "The fit did not converge within `max_steps`. Raise it, or fit again from `fit.model`."
    ),
    StatusCode.STALLED: (
        "The fit did not converge: the optimiser can make no more progress, but this is not a "
        "maximum. Try other starting values, or float64."
    ),
    StatusCode.UNBOUNDED: (
        "The fit did not converge: the likelihood is unbounded, and keeps rising as a variance or "
        "scale shrinks to zero, or a rate grows without limit. The model can match some of the "
        "data exactly: look for constant series, and for tied times."
    ),
    StatusCode.UNIDENTIFIED: (
        "Some parameters are not identified, and have no finite standard error. Drop collinear "
        "inputs, or hold some parameters with `fixed=`."
    ),
    StatusCode.BOUNDARY: (
        "The maximum is on the boundary of the parameter space. Parameters there have no standard "
        "error, and the others' treat them as known."
    ),
    StatusCode.EMPTY_CLASS: (
        "A class of the mixture is empty: no unit belongs to it, so its parameters are not "
        "identified. Use fewer classes, or other starting values."
    ),
    StatusCode.IDENTICAL_CLASSES: (
        "Two classes of the mixture are identical, so their parameters are not identified. Use "
        "fewer classes, or other starting values."
    ),
    StatusCode.UNVISITED_STATE: (
        "A state is never visited, so the rates out of it are not identified. Drop the state, or "
        "hold its rates with `fixed=`."
    ),
}
