"""The summary table of a fit, laid out from plain names and numbers."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Scalar

from jaxssm._data.labels import Labels
from jaxssm._io.text_table import Rows, number

from .optimize.iterated_filtering import Searches
from .optimize.multistart import Starts
from .optimize.rival import SAME_MAXIMUM


def fact_rows(left: dict[str, str], right: dict[str, str], labels: Labels) -> Rows:
    """Two columns of facts. The `labels` add the series to the "Model", and the unit of time."""
    if labels.y is not None:
        series = textwrap.shorten(", ".join(labels.y), 40, placeholder=" ...")
        left = left | {"Model": f"{left['Model']} of {series}"}
    pairs = zip(left.items(), right.items(), strict=True)
    rows = [[f"{a}:", b, f"{c}:", d] for (a, b), (c, d) in pairs]
    unit = None if labels.clock is None else labels.clock.unit
    return rows if unit is None else [*rows, ["Time unit:", str(unit), "", ""]]


def parameter_rows(
    names: Sequence[str],
    table: Float[np.ndarray, "p 4"],
    reasons: Sequence[str],
    tested: Sequence[bool],
    level: float,
) -> Rows:
    """A heading, and a row for each parameter with its Wald z test.

    Args:
        names: of the parameters.
        table: the estimate, the standard error and the two confidence limits of each.
        reasons: what to show for each if it has no standard error.
        tested: which of them to test against zero.
        level: the confidence level of the limits.
    """
    tail = (1 - level) / 2
    rows = [["", "estimate", "std err", "z", "P>|z|", f"[{tail:.4g}", f"{1 - tail:.4g}]"]]
    for name, (estimate, error, *limits), reason, is_tested in zip(
        names, table, reasons, tested, strict=True
    ):
        cells = [reason, "-", "-", "-", "-"]
        if 0 < error < math.inf:
            z = estimate / error
            p_value = math.erfc(abs(z) / math.sqrt(2))
            test = [f"{z:.2f}", f"{p_value:.3f}"] if is_tested else ["-", "-"]
            cells = [number(error), *test, *map(number, limits)]
        rows.append([name, number(estimate), *cells])
    return rows


def start_notes(starts: Starts | None, log_likelihood: float) -> list[str]:
    """How many of several starts reached the best value, and what became of the others."""
    if starts is None or (count := int(starts.count)) == 1:
        return []
    at_best, lower, dropped = int(starts.at_best), int(starts.lower), int(starts.dropped)
    others = {
        "ended at lower maxima": lower,
        "dropped out as hopeless": dropped,
        "did not converge": count - at_best - lower - dropped,
    }
    fates = "".join(f", {n} {fate}" for fate, n in others.items() if n)
    notes = [f"Of {count} starts, {at_best} reached the best value{fates}."]
    if lower:
        gap = log_likelihood - float(starts.next_best)
        notes.append(
            f"There are other maxima. The next is about {number(gap, 2)} lower in log-likelihood."
        )
    elif at_best:
        notes.append("No other maximum was found.")
    if lower and at_best == 1:
        notes.append("More starts may find a higher one.")
    if (excess := float(starts.best_unconverged) - log_likelihood) > SAME_MAXIMUM:
        notes.append(f"A start that did not converge rose {excess:.2f} higher than this fit.")
    return [" ".join(notes)]


def prior_notes(log_prior: Scalar | None) -> list[str]:
    """What the figures of a penalised fit include."""
    if log_prior is None:
        return []
    return [
        f"The estimates maximise the log-likelihood plus a log-prior, which is {log_prior:.3f} "
        "there. The log-likelihood, AIC and BIC exclude the prior. The standard errors include its "
        "curvature."
    ]


def noise_notes(error: Scalar | None, searches: Searches | None) -> list[str]:
    """The Monte Carlo error of a simulator's fit, and where any searches ended."""
    if error is None:
        return []
    notes = [
        f"The log-likelihood comes from new filters, and has a Monte Carlo error of {error:.3f}. "
        "The standard errors include the Monte Carlo error of the estimates."
    ]
    if searches is not None:
        ends = np.asarray(searches.log_likelihood)
        notes.append(
            f"Iterated filtering made {len(ends)} search(es), which ended at log-likelihoods from "
            f"{ends.min():.1f} to {ends.max():.1f}. The best was then refined."
        )
    return notes
