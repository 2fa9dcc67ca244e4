"""The search for the maximum of a likelihood. A fit works like this:

1. `objective.py` makes the loss, minus the log-likelihood, a function of unconstrained coordinates.
2. `outer_loop.py` repeats rounds. Each is one run of the inner loop, and then one exact Hessian.
3. `inner_loop.py` evaluates the loss and its gradient at one trial point after another.
4. The first run tries the model's rough estimates (`first_guess.py`). Unless they are better than
   the start, it looks for the order of magnitude of each variance (`scale_search.py`).
5. In later runs an optimiser proposes the points (`base.py`; `lbfgs.py`, `newton.py`, `em.py`,
   `optax_adapter.py`), and `line_search.py` shortens any step that raises the loss.
6. The Hessian decides convergence, and rescales the next run (`preconditioner.py`).
   `profile_hessian.py` takes it when regression coefficients are concentrated out.
7. `flat_directions.py` asks if a nearly singular last Hessian means unidentified parameters.
   That Hessian then gives the standard errors (`../covariance.py`).

A noisy likelihood, such as a particle filter's, has a loop of its own in `monte_carlo.py`. That of
a simulator has one in `response_surface.py`, which may follow `iterated_filtering.py`.
"""
