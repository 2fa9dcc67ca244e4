"""Hidden Markov models, against dense calculations, and on inputs that break other libraries."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxssm as ssm
from tests.compiling import slow

KEY = jax.random.key(0)
MATRIX = np.array([[0.9, 0.1], [0.3, 0.7]])
STATIONARY = np.array([0.75, 0.25])
COUNTS = np.array([1, 0, 7, np.nan, 9, 2])
MEANS = np.array([[0.0, 1.0], [3.0, -1.0]])
COVS = np.array([[[1.0, 0.5], [0.5, 2.0]], [[2.0, -0.8], [-0.8, 1.0]]])


def poisson(**options):
    return ssm.PoissonHMM(2, **{"rate": [1.5, 8.0], "transition": MATRIX} | options)


def bivariate(**options):
    return ssm.GaussianHMM(2, **{"mean": MEANS, "var": COVS, "transition": MATRIX} | options)


def every_path(initial, matrices, densities):
    """p(path, data), with an axis for each step."""
    steps, states = np.shape(densities)
    matrices = np.broadcast_to(matrices, (steps, states, states))
    joint = np.zeros((states,) * steps)
    for path in itertools.product(range(states), repeat=steps):
        moves = [matrices[t, path[t - 1], path[t]] for t in range(1, steps)]
        joint[path] = initial[path[0]] * np.prod(moves) * np.prod(densities[range(steps), path])
    return joint


def marginals(joint):
    axes = set(range(joint.ndim))
    return np.array([joint.sum(axis=tuple(axes - {t})) for t in axes]) / joint.sum()


def poisson_paths(y):
    densities = np.nan_to_num(stats.poisson.pmf(np.asarray(y)[:, None], [1.5, 8.0]), nan=1)
    return every_path(STATIONARY, MATRIX, densities)


def test_the_verbs_on_states_are_sums_over_paths():
    joint = poisson_paths(COUNTS)
    assert_allclose(ssm.log_likelihood(poisson(), COUNTS), np.log(joint.sum()), rtol=1e-12)
    assert_allclose(ssm.smooth(poisson(), COUNTS).probabilities, marginals(joint), rtol=1e-11)
    best = np.unravel_index(joint.argmax(), joint.shape)
    assert tuple(ssm.most_likely_path(poisson(), COUNTS).tolist()) == best


@slow
def test_forecasts_and_pseudo_residuals_of_counts_follow_the_predictive_mixture():
    ahead = ssm.forecast(poisson(), COUNTS, 2)
    weights = marginals(poisson_paths([*COUNTS, np.nan, np.nan]))[-2:]
    cdf = weights @ stats.poisson.cdf(np.arange(40)[None], [[1.5], [8.0]])
    assert_allclose(ahead.probabilities, weights, rtol=1e-11)
    assert_allclose(ahead.mean[:, 0], weights @ [1.5, 8.0], rtol=1e-11)
    for level in (0.025, 0.5, 0.975):
        assert ahead.quantile(level)[:, 0].tolist() == (cdf < level).sum(axis=1).tolist()
    errors = ssm.residuals(poisson(), COUNTS)[:, 0]
    assert np.isnan(errors[3])
    for t in (0, 1, 2, 4, 5):
        weights = marginals(poisson_paths([*COUNTS[:t], np.nan]))[-1]
        ends = stats.poisson.cdf([[COUNTS[t] - 1], [COUNTS[t]]], [1.5, 8.0]) @ weights
        assert_allclose(errors[t], stats.norm.ppf(ends.mean()), rtol=1e-9)


@slow
def test_pseudo_residuals_of_several_series_are_white_and_an_outlier_keeps_its_size():
    errors = ssm.residuals(bivariate(), ssm.simulate(bivariate(), KEY, 4000).data)
    assert min(stats.kstest(x, "norm").pvalue for x in np.asarray(errors).T) > 0.01
    assert_allclose(np.cov(np.c_[errors[1:], errors[:-1]].T), np.eye(4), atol=0.08)
    one = ssm.GaussianHMM(1, mean=0.0, var=1.0)
    assert_allclose(ssm.residuals(one, [-9.0, 50.0, 1e6])[:, 0], [-9, 50, 1e6], rtol=1e-7)


@slow
@pytest.mark.parametrize("var", [COVS, COVS[:, 0] ** 2])
def test_missing_entries_of_several_series_are_left_out(var):
    y = np.array([[0.1, 0.4], [np.nan, -2.0], [np.nan, np.nan], [2.5, np.nan], [3.0, -1.5]])
    covs = var if var.ndim == 3 else [np.diag(x) for x in var]

    def density(row, mean, cov):
        seen = ~np.isnan(row)
        law = seen.any() and stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)])
        return law.pdf(row[seen]) if law else 1.0

    for rows in (y, y[[0, 2, 4]]):
        densities = np.array(
            [[density(x, *law) for law in zip(MEANS, covs, strict=True)] for x in rows]
        )
        expected = np.log(every_path(STATIONARY, MATRIX, densities).sum())
        for verb in (ssm.log_likelihood, jax.jit(ssm.log_likelihood)):
            assert_allclose(verb(bivariate(var=var), ssm.Series(rows)), expected, rtol=1e-12)


class Seasonal(ssm.AbstractHMM):
    """Transitions that depend on the time step and on an input, and a NumPyro law."""

    rates: jax.Array = ssm.positive()
    effect: float = ssm.real()
    first: jax.Array = ssm.simplex()

    def initial_probabilities(self, step):
        return self.first

    def transition_matrix(self, step):
        stay = jnp.exp(-step.dt * jnp.exp(self.effect * step.state_inputs[0]))
        return jnp.array([[stay, 1 - stay], [0.2, 0.8]])

    def observation_law(self, state, step):
        return dist.Poisson(self.rates[state] * step.inputs[0])


def seasonal_data():
    rng = np.random.default_rng(0)
    columns = {"inputs": 1 + rng.random(6), "state_inputs": rng.normal(size=6)}
    return ssm.Series(COUNTS, times=np.cumsum(rng.random(6)), **columns)


@slow
def test_a_users_model_may_depend_on_inputs_and_on_uneven_times():
    model, data = Seasonal([1.0, 5.0], 0.4, [0.3, 0.7]), seasonal_data()
    stay = np.exp(-np.diff(data.times, prepend=0) * np.exp(0.4 * data.state_inputs[:, 0]))
    matrices = np.array([[[x, 1 - x], [0.2, 0.8]] for x in stay])
    rates = np.asarray(data.inputs) * [1.0, 5.0]
    joint = every_path(
        [0.3, 0.7], matrices, np.nan_to_num(stats.poisson.pmf(COUNTS[:, None], rates), nan=1)
    )
    assert_allclose(ssm.log_likelihood(model, data), np.log(joint.sum()), rtol=1e-12)
    assert_allclose(ssm.smooth(model, data).probabilities, marginals(joint), rtol=1e-10)
    future = {"inputs": [2.0], "state_inputs": [0.0], "times": [data.times[-1] + 1]}
    ahead = ssm.forecast(model, data, 1, future=future)
    weights = marginals(joint)[-1] @ [[np.exp(-1), 1 - np.exp(-1)], [0.2, 0.8]]
    assert_allclose(ahead.mean[0, 0], weights @ [2.0, 10.0], rtol=1e-10)
    with pytest.warns(ssm.AccuracyWarning, match="quantiles take the law in each state to be"):
        ahead.interval()


class Given(ssm.AbstractHMM):
    matrix: jax.Array = ssm.real()

    def transition_matrix(self, step):
        return self.matrix

    def observation_law(self, state, step):
        return ssm.Gaussian(jnp.arange(3.0)[state], 1.0)


@slow
def test_a_matrix_that_is_transposed_or_has_no_one_stationary_law_is_refused():
    with pytest.raises(ValueError, match="each row must sum to one"):
        ssm.log_likelihood(Given(MATRIX.T), [0.0, 1.0])
    with pytest.raises(ValueError, match="each row must sum to one"):
        ssm.simulate(Given(MATRIX.T), KEY, 2)
    for states in (2, 3):
        with pytest.raises(ValueError, match="more than one stationary law"):
            ssm.log_likelihood(Given(np.eye(states)), [0.0, 1.0])
    assert jax.jit(ssm.log_likelihood)(Given(np.eye(2)), jnp.zeros(2)) == -np.inf
    # A periodic chain has one, and so has a chain that leaves a state for good.
    for matrix, law in [(np.eye(3)[[1, 2, 0]], [1 / 3] * 3), (np.eye(3)[[1, 2, 1]], [0, 0.5, 0.5])]:
        assert_allclose(ssm.filter(Given(matrix), [np.nan]).probabilities[0], law, rtol=1e-12)


@slow
@pytest.mark.parametrize(
    "case",
    [
        lambda: (poisson(initial=[0.4, 0.6]), 60),
        lambda: (bivariate(), 60),
    ],
)
def test_the_checks_of_a_family(case):
    model, steps = case()
    outcomes = ssm.extend.check_family(model, ssm.simulate(model, KEY, steps).data)
    assert set(outcomes.values()) == {"passed"}


@slow
def test_a_step_of_em_is_that_of_baum_and_welch_whatever_gaps_follow():
    model, joint = poisson(initial=STATIONARY), poisson_paths(COUNTS)
    shares, seen = marginals(joint), ~np.isnan(COUNTS)
    pairs = sum(joint.sum(axis=tuple(set(range(6)) - {t, t + 1})) for t in range(5))
    options = {"optimizer": ssm.EM(accelerate=False), "max_steps": 1, "starts": 1}
    for data in (COUNTS, ssm.Panel([[*COUNTS, np.nan, np.nan]] * 2 + [[np.nan]])):
        with pytest.warns(ssm.FitWarning, match="max_steps"):
            found = ssm.fit(model, data, **options).model
        assert_allclose(found.rate, COUNTS[seen] @ shares[seen] / shares[seen].sum(0), rtol=1e-10)
        assert_allclose(found.transition, pairs / pairs.sum(axis=1, keepdims=True), rtol=1e-10)
        assert_allclose(found.initial, shares[0], rtol=1e-10)


@slow
def test_em_reaches_the_same_maximum_with_missing_entries_and_a_stationary_start():
    y = np.array(ssm.simulate(bivariate(), KEY, 200).data.y)
    y[np.random.default_rng(0).random(y.shape) < 0.15] = np.nan
    fits = [ssm.fit(ssm.GaussianHMM(2), y, optimizer=x, starts=2) for x in (None, ssm.EM())]
    assert_allclose(fits[1].estimates, fits[0].estimates, atol=1e-4)
    missing = ssm.information(fits[0].model, y, kind="missing")
    assert np.linalg.eigvalsh(missing).min() > -1e-8


@slow
def test_states_come_out_in_order_unless_fixed_values_or_a_prior_tell_them_apart():
    quakes, backwards = (
        ssm.datasets.earthquakes(),
        poisson(rate=[26.0, 15.0], transition=MATRIX[::-1, ::-1]),
    )
    for optimizer in (None, ssm.EM()):
        fit = ssm.fit(backwards, quakes, starts=1, optimizer=optimizer, trace=True)
        assert_allclose(fit.model.rate, [15.4723, 26.1254], rtol=1e-5)
        assert_allclose(fit.stderr.rate, [0.70256, 1.3601], rtol=1e-4)
        assert_allclose(fit.trace.estimates[-1], fit.estimates)
    assert ssm.fit(backwards, quakes, starts=1, fixed=["rate[0]"]).model.rate[1] < 16
    prior = lambda model: -((model.rate[0] - 26) ** 2)  # noqa: E731
    assert ssm.fit(backwards, quakes, starts=1, log_prior=prior).model.rate[1] < 16


@slow
def test_a_study_is_not_spoilt_by_label_switching():
    truth = ssm.GaussianHMM(2, mean=0.0, var=[25.0, 1.0], transition=MATRIX, order_by="var")
    result = ssm.study(truth, KEY, 1000, replicates=100, starts=2, progress=False)
    assert result.truth.var.tolist() == [1.0, 25.0]
    assert (abs(result.bias.var) < 4 * result.monte_carlo_error("bias").var + 0.05).all()
    assert (result.coverage.var > 0.85).all()


@slow
def test_the_last_probability_of_a_row_may_be_the_one_on_the_boundary():
    matrix = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.3, 0.1, 0.6]])
    truth = ssm.GaussianHMM(3, mean=[0.0, 20.0, 40.0], transition=matrix, initial=[1, 0, 0])
    drawn = ssm.simulate(truth, KEY, 400)
    with pytest.warns(ssm.FitWarning, match=r"On a boundary: transition\[0,2\]\.$"):
        fit = ssm.fit(truth, drawn.data, fixed=["initial"], starts=1)
    # The states are as good as observed, so each row is a multinomial sample.
    counts = pd.crosstab(np.asarray(drawn.states[:-1]), np.asarray(drawn.states[1:])).to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True)
    errors = np.sqrt(shares * (1 - shares) / counts.sum(axis=1, keepdims=True))
    assert fit.status == ssm.StatusCode.BOUNDARY
    assert_allclose(fit.model.transition, shares, atol=1e-7)
    assert_allclose(fit.stderr.transition, np.where(counts > 0, errors, np.nan), rtol=1e-5)


@slow
@pytest.mark.parametrize("series", [1, 2])
def test_a_collapsing_variance_is_unbounded(series):
    y = np.random.default_rng(0).normal(size=(80, series))
    y[20:50] = 5.0
    with pytest.warns(ssm.FitWarning, match="unbounded"):
        fit = ssm.fit(ssm.GaussianHMM(2), y, starts=1)
    assert not fit.converged


@slow
def test_units_change_nothing_else():
    y = np.asarray(ssm.simulate(bivariate(), KEY, 200).data.y)
    plain, scaled = (
        ssm.fit(ssm.GaussianHMM(2), x, starts=2) for x in (y, y * [1e-6, 1e6] + [0, 1e9])
    )
    assert_allclose(scaled.log_likelihood, plain.log_likelihood, atol=1e-7)
    assert_allclose(scaled.stderr.transition, plain.stderr.transition, rtol=1e-4)


@slow
def test_impossible_data_name_their_unit_and_step_and_leave_a_batch_intact():
    data = ssm.Panel({"north": [0, 0, 0], "south": [0, 0, 3]})
    with pytest.warns(ssm.AccuracyWarning, match=r"impossible .* step 2 in unit 1 \(south\)"):
        assert ssm.log_likelihood(poisson(rate=0.0), data) == -np.inf
    with pytest.warns(ssm.AccuracyWarning, match="impossible"):
        assert (ssm.most_likely_path(poisson(rate=0.0), data) == -1).all()
    batch = np.tile(ssm.datasets.earthquakes().y[:, 0], (3, 1))
    batch[0, 5] = np.inf
    with pytest.warns(ssm.FitWarning):
        fits = ssm.fit_batch(ssm.PoissonHMM(2), batch, starts=1)
    assert fits.converged.tolist() == [False, True, True]
    assert_allclose(fits.log_likelihood[1:], -342.318267)


@slow
def test_named_series_are_matched_by_name():
    model = bivariate(mean=pd.DataFrame(MEANS, columns=["a", "b"]))
    table = pd.DataFrame({"b": [0.3, -1.0, 2.0], "a": [1.0, 3.0, 0.0]})
    assert ssm.log_likelihood(model, table) == ssm.log_likelihood(
        bivariate(), table[["a", "b"]].values
    )
    assert ssm.forecast(model, table, 1).labels.y == ("b", "a")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ssm.PoissonHMM(0), "`states` must be a whole number"),
        (lambda: poisson(rate=[1.0, 2.0, 3.0]), r"`rate` has shape \(3,\)"),
        (lambda: poisson(transition=MATRIX.T), "`transition` must be probabilities that sum to"),
        (lambda: poisson(initial=ssm.Diffuse()), "`initial` must be Stationary"),
        (lambda: poisson(rate={"low": 1, "high": 2}), "only numbered"),
        (lambda: bivariate(var=-COVS), "positive semidefinite"),
        (lambda: bivariate(var=np.ones((2, 3))), "does not suit `var`"),
        (lambda: bivariate(order_by="size"), "`order_by` must be"),
        (lambda: ssm.fit(poisson(), [1, 2.5]), "must hold counts, but is 2.5 at step 1"),
        (lambda: ssm.fit(poisson(), ssm.Series([1, 2], inputs=[1, 2])), "would ignore"),
        (lambda: ssm.fit(poisson(), ssm.Series([1, 2, 3], times=[0, 1, 5])), "unevenly spaced"),
        (lambda: ssm.log_likelihood(bivariate(), np.ones((4, 3))), "observes 2 series"),
        (lambda: ssm.most_likely_path(ssm.LocalLevel(), [1.0]), "no discrete states"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@slow
def test_the_plan_for_accelerators_gives_the_same_answers():
    data = ssm.simulate(poisson(), KEY, 300).data
    verbs = (ssm.log_likelihood, ssm.score, lambda *x: ssm.smooth(*x).probabilities)
    expected = [verb(poisson(), data) for verb in verbs]
    with ssm.execution_plan("accelerator"):
        traced = str(eqx.filter_make_jaxpr(ssm.log_likelihood)(poisson(), data)[0])
        for verb, value in zip(verbs, expected, strict=True):
            assert_allclose(verb(poisson(), data), value, rtol=1e-9)
    assert "scan[" not in traced


def test_a_subclass_is_not_relabelled_since_it_may_have_more_parameters_for_each_state():
    class Mine(ssm.PoissonHMM):
        pass

    assert Mine(2, rate=[2.0, 1.0])._in_order() is None


@pytest.mark.slow
def test_a_change_point_is_not_drawn_to_an_outlier_before_it():
    """The outlier makes the first state underflow, and no move leads back to that."""
    y = np.random.default_rng(0).poisson(np.repeat([2.0, 400.0], [30, 30]))
    y[3] = 600
    matrix = np.array([[0.95, 0.05], [0.0, 1.0]])
    model = poisson(rate=[2.0, 400.0], transition=matrix, initial=[1.0, 0.0])
    rates = np.repeat([2.0, 400.0], [30, 30])
    expected = stats.poisson.logpmf(y, rates).sum() + np.log(0.95**29 * 0.05)
    assert_allclose(ssm.log_likelihood(model, y), expected, rtol=1e-12)
    fit = ssm.fit(model, y, fixed=["transition", "initial"], starts=1)
    assert_allclose(fit.model.rate, [y[:30].mean(), y[30:].mean()], rtol=1e-6)
    assert type(fit.method) is ssm.ForwardBackward
