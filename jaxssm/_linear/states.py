"""What the Kalman filter and smoother return."""

from jaxtyping import Array, Float

from .._core.results import States


class FilteredStates(States):
    """`States` given the data so far, and the predictions made one step before.

    Attributes:
        predicted_mean: the mean of x[t] given the data before step t; shape (T, d).
        predicted_cov: its covariance; shape (T, d, d).
    """

    predicted_mean: Float[Array, "*units T d"]
    predicted_cov: Float[Array, "*units T d d"]


class SmoothedStates(States):
    """`States` given all the data, and the covariances of neighbours.

    Attributes:
        lag_cov: `lag_cov[t]` is Cov(x[t + 1], x[t]); shape (T - 1, d, d).
    """

    lag_cov: Float[Array, "*units T-1 d d"]
