"""The register of statuses, and the statuses that several families share.

Every other status is registered by the family that gives it, in that family's `statuses.py`.
"""

import enum
import operator
from typing import NamedTuple

_FIRST_OUTSIDE_CODE = 1000


class StatusCode(enum.IntEnum):
    """The outcomes that a `Status` can hold. Their numbers never change.

    Numbers from 1000 belong to families outside jaxssm: see `jaxssm.extend.register_status`.

    Examples:
        >>> ssm.StatusCode(25).name
        'BOUNDARY'
    """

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
    SKIPPED_STEPS = 35
    DEGENERATE_PATHS = 36
    SHORT_BURN_IN = 37
    INFINITE_EFFECT = 38
    INVALID_TRANSITION = 39
    NO_STATIONARY_LAW = 40

    @classmethod
    def _missing_(cls, value: object) -> "StatusCode | None":
        """An outside code. A saved result may hold one whose family has not been imported."""
        if not isinstance(value, int) or not _FIRST_OUTSIDE_CODE <= value < 2**31:
            return None
        code = int.__new__(cls, value)
        code._name_, code._value_ = meaning_of(value).name, value
        return code

    def __reduce_ex__(self, protocol: object) -> tuple:
        return type(self), (int(self),)


class Severity(enum.IntEnum):
    """How grave a status is. A panel reports the gravest status among its units.

    Attributes:
        DOUBT: there is a result, but it must be read with care.
        FAILURE: the computation broke down, so there is no result.
        REFUSAL: the method cannot be applied to these data, so there is no result.
        MISTAKE: the model or the request is wrong. Outside a trace it raises a `ValueError`, where
            the others give a warning.
    """

    DOUBT = 1
    FAILURE = 2
    REFUSAL = 3
    MISTAKE = 4


class Meaning(NamedTuple):
    """What was registered for a code. The severity of OK is 0."""

    name: str
    severity: int
    message: str
    provisional: bool = False


REGISTERED: dict[int, Meaning] = {0: Meaning("OK", 0, "All is well.")}


def meaning_of(number: int) -> Meaning:
    """What a code means. One that is not registered counts as a failure."""
    unknown = f"Status {number} is not registered. Import the family of models that gave it."
    return REGISTERED.get(number, Meaning(f"UNREGISTERED_{number}", Severity.FAILURE, unknown))


def register_status(
    number: int, name: str, severity: Severity, message: str, *, provisional: bool = False
) -> StatusCode:
    """Add a status, for a family to give through `status_if`. Call it when the family is imported.

    Args:
        number: from 1000, since lower ones are jaxssm's. Saved results hold it, so never change it.
        name: what a printed status shows, in capitals.
        severity: whether a result remains, and whether a verb warns or raises. Of two statuses with
            one severity, a panel reports the one that was registered first.
        message: what happened, and what to do. `{place}` becomes " at step 3 in unit 1", or the
            part of that which is known.
        provisional: whether more data can clear it. A filter that is continued with `start=` then
            drops it, and reports only what it finds itself.

    Returns:
        The new code.

    Raises:
        ValueError: if another status has the number or the name.

    Examples:
        >>> from jaxssm import extend
        >>> FEW = extend.register_status(1999, "FEW", extend.Severity.DOUBT, "Few data{place}.")
        >>> print(extend.status_if([False, True], FEW))
        FEW: Few data at step 1.
    """
    is_own = StatusCode.__members__.get(name) == number and number not in REGISTERED
    if not (is_own or _FIRST_OUTSIDE_CODE <= operator.index(number) < 2**31):
        raise ValueError(f"`number` must be from 1000 to 2**31 - 1, but is {number}.")
    # The same status may be registered again, as when the cell of a notebook is run twice.
    for taken, other in REGISTERED.items():
        if (taken == number) != (other.name == name):
            raise ValueError(f"Status {taken} is {other.name}. Choose another number and name.")
    REGISTERED[number] = Meaning(name, Severity(severity), message, provisional)
    return StatusCode(number)


register_status(
    1,
    "INVALID_DATA",
    Severity.REFUSAL,
    "The data are invalid: they hold an infinite value, a missing input that is needed, or values "
    "or times that this model cannot use. Call without `jit` or `vmap` to learn which.",
)
register_status(
    2,
    "INVALID_PARAMETERS",
    Severity.MISTAKE,
    "A parameter breaks its constraint, or the model builds an invalid matrix from it. Call "
    "without `jit` or `vmap` to learn which.",
)
register_status(
    33,
    "PARTLY_MISSING",
    Severity.REFUSAL,
    "A row of `y` is partly missing{place}, but the `log_prob` of `observation_law` gives one "
    "number for the whole row, so the missing entries cannot be left out. Use Gaussian, or a law "
    "with one `log_prob` for each series, or mark the whole row as missing.",
)
register_status(
    10,
    "UNDEFINED_DENSITY",
    Severity.FAILURE,
    "The model's log-density is NaN or +inf{place}. Check that it allows for missing values and "
    "for these parameters.",
)
register_status(
    5,
    "OVERFLOW",
    Severity.FAILURE,
    "The computation overflowed{place}. Look for an explosive transition, or rescale the data.",
)
register_status(
    4,
    "IMPOSSIBLE",
    Severity.FAILURE,
    "The data are impossible under the model{place}: their probability is zero, or too small for "
    "floating point. Look for a variance, a rate or a weight that is zero.",
)
register_status(
    14,
    "GRID_TOO_COARSE",
    Severity.DOUBT,
    "The grid is too coarse{place}: a density is narrower than the spacing of its points. Use "
    "more points, or for DTQ fewer `substeps`.",
)
register_status(
    13,
    "GRID_TOO_NARROW",
    Severity.DOUBT,
    "The grid is too narrow: probability reaches its edge{place}. Extend it.",
)
register_status(
    6,
    "LOST_PRECISION",
    Severity.DOUBT,
    "Rounding may have spoilt the result{place}, because variances of very different sizes meet. "
    "Use `Diffuse()` in place of a huge initial or prior variance, and float64.",
)
