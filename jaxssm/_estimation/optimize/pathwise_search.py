"""The search of `fit` for a simulator whose likelihood has pathwise derivatives."""

import optax

from .inner_loop import Problem
from .iterated_filtering import IteratedFiltering
from .outer_loop import Outcome
from .quadratic_regression import FromGradients
from .response_surface import AbstractSurfaceSearch, climb


class PathwiseSearch(AbstractSurfaceSearch):
    """Newton steps on a surface that is fitted to gradients, or the steps of the user's `rule`.

    Far from the maximum a nonlinear model is often unstable, and its gradient is then mostly noise.
    So the Newton steps begin where a short run of iterated filtering ends.
    """

    rule: optax.GradientTransformation | None

    def maximise(self, problem: Problem) -> Outcome:
        design, start = FromGradients(problem.objective.layout.size), problem.first_point()
        if self.rule is None:
            start = IteratedFiltering(passes=25, searches=2)._best_end(problem)[0]
        return climb(problem, design, start, 0 * problem.objective.size, self.rule)
