"""Several starting points: they find the best maximum, never do worse, and say what they found."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxssm as ssm
from jaxssm._estimation.optimize.objective import Objective
from jaxssm._estimation.optimize.starting_points import Region, starting_point
from jaxssm._parameters.fields import breaks_constraints
from jaxssm._parameters.layout import layout_of
from tests.compiling import assert_as_under_jit, nothing_compiles
from tests.lowering import conditions_in_scans, lowered_for_accelerators
from tests.test_every_family import CASES

pytestmark = [pytest.mark.any_compiler, pytest.mark.filterwarnings("ignore::jaxssm.FitWarning")]
slow = pytest.mark.slow

KEY = jax.random.key(0)
# Each cluster gives the Cauchy likelihood a maximum, and the larger gives the higher.
CLUSTERS = np.array([-4.1, -4.0, -3.9, 3.9, 4.0, 4.05, 4.1])


class Cauchy(ssm.AbstractMixture):
    centre: float = ssm.interval(-6, 6, default=-4.0)

    def complete_log_density(self, unit):
        return jax.scipy.stats.cauchy.logpdf(unit.y, self.centre)


def cauchy_maximum(low, high):
    def loss(centre):
        return -scipy.stats.cauchy.logpdf(CLUSTERS, centre).sum()

    found = scipy.optimize.minimize_scalar(loss, bounds=(low, high), options={"xatol": 1e-10})
    return found.x, -found.fun


def test_starts_find_the_higher_maximum_and_report_the_other():
    (left, lower), (right, higher) = cauchy_maximum(-6, -2), cauchy_maximum(2, 6)
    one, fit = ssm.fit(Cauchy(), CLUSTERS), ssm.fit(Cauchy(), CLUSTERS, starts=8)
    assert one.starts is None
    assert_allclose([one.model.centre, fit.model.centre], [left, right], rtol=1e-6)
    assert_allclose([fit.log_likelihood, fit.starts.next_best], [higher, lower], atol=0.05)
    at_best, others = int(fit.starts.at_best), int(fit.starts.lower + fit.starts.dropped)
    assert at_best + others == 8
    assert min(at_best, others) >= 3
    text = " ".join(fit.summary().split())
    assert f"Of 8 starts, {at_best} reached the best value" in text
    assert f"other maxima. The next is about {higher - lower:.1f} lower" in text
    with nothing_compiles():
        # A start that only ties with the first does not replace it.
        again = ssm.fit(fit.model, CLUSTERS, starts=30)
        assert int(again.iterations) <= 2
        assert ssm.fit(Cauchy(), CLUSTERS, starts=8).estimates.tolist() == fit.estimates.tolist()


@pytest.mark.parametrize("starts", [0, 2.5, True, 1001, [Cauchy()]])
def test_a_bad_number_of_starts_is_named(starts):
    with pytest.raises((TypeError, ValueError), match="`starts` must be"):
        ssm.fit(Cauchy(), CLUSTERS, starts=starts)


class Everything(ssm.AbstractMixture):
    weights: jax.Array = ssm.simplex(default=[0.2, 0.3, 0.1, 0.4])
    share: float = ssm.interval(2, 3, default=2.5)
    ar: jax.Array = ssm.extend.autoregressive(default=[0.5, 0.2])
    cov: jax.Array = ssm.covariance(default=[[1e6, 1.0], [1.0, 1e-4]])
    mean: float = ssm.real(default=0.0)

    def complete_log_density(self, unit):
        return unit.y


def test_starting_points_are_valid_cover_bounded_ranges_and_keep_what_is_fixed():
    model = Everything()
    layout = layout_of(model, ["weights[1]"])
    objective = Objective(model, ssm.Series(CLUSTERS), ssm.Enumeration(), layout)

    def start(index):
        region = Region(objective.point_of(model), jnp.full(layout.size, 1e-3))
        point = starting_point(objective, region, index, jnp.array(1.0))
        found = objective.model_at(objective.constrain(point))
        return found, breaks_constraints(found)

    found, broken = jax.jit(jax.vmap(start))(jnp.arange(1, 65, dtype=jnp.int32))
    assert not broken.any()
    assert_allclose(found.weights[:, 1], 0.3)
    assert np.histogram(found.share, 8, (2, 3))[0].min() >= 7
    assert np.ptp(found.weights[:, ::2], axis=0).min() > 0.4
    assert np.ptp(found.ar[:, 1]) > 1.8
    assert np.abs(np.log10(found.cov[:, 0, 0]) - 6).max() < 3


@slow
def test_a_model_proposes_its_own_starts_and_an_invalid_one_is_drawn_in():
    class Proposing(Cauchy):
        _default_starts: ClassVar[int] = 2

        def _propose_start(self, spread, data, index):
            return eqx.tree_at(lambda model: model.centre, spread, -self.centre)

    class Walled(ssm.AbstractMixture):
        centre: float = ssm.real(default=-4.0)

        def complete_log_density(self, unit):
            inside = jax.scipy.stats.cauchy.logpdf(unit.y, self.centre)
            return jnp.where(self.centre < 6, inside, -jnp.inf)

        def _propose_start(self, spread, data, index):
            return eqx.tree_at(lambda model: model.centre, spread, self.centre + 32)

    for fit in (ssm.fit(Proposing(), CLUSTERS), ssm.fit(Walled(), CLUSTERS, starts=2)):
        assert_allclose(fit.model.centre, cauchy_maximum(2, 6)[0], rtol=1e-6)
        assert (fit.starts.count, fit.starts.at_best, fit.starts.lower) == (2, 1, 1)


@slow
@pytest.mark.parametrize("units", [1e-6, 1e6])
def test_a_mixture_finds_its_clusters_in_any_units_and_never_a_spike(units):
    class Normals(ssm.AbstractMixture):
        weights: jax.Array = ssm.simplex()
        means: jax.Array = ssm.real()
        variances: jax.Array = ssm.positive()

        def complete_log_density(self, unit):
            densities = jax.scipy.stats.norm.logpdf(unit.y[0], self.means, self.variances**0.5)
            return jnp.log(self.weights) + densities

    rng = np.random.default_rng(0)
    groups = [rng.normal(mean, 1, size).round(1) for mean, size in ((0, 60), (12, 30), (24, 10))]
    # Two classes share the first cluster, and the third covers both the others.
    start = Normals([0.3, 0.3, 0.4], units * np.array([-1, 1, 15]), units**2 * np.array([1, 1, 30]))
    y = units * np.concatenate(groups)
    one, fit = (ssm.fit(start, y, starts=count) for count in (1, 20))
    assert fit.log_likelihood > one.log_likelihood + 10
    assert_allclose(np.sort(fit.model.means) / units, list(map(np.mean, groups)), atol=1e-6)


def growth(name):
    return 100 * np.log(ssm.datasets.us_macro()[name][:120])


@slow
@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization failed")
def test_arima_starts_match_many_searches_by_statsmodels_in_every_form_of_the_fit():
    model, series = ssm.ARIMA((2, 1, 2), mean=True), [growth("gdp"), growth("investment")]
    batch = ssm.fit_batch(model, series, starts=12)
    gains = batch.log_likelihood - ssm.fit_batch(model, series).log_likelihood
    assert gains.min() > -1e-8
    assert gains.max() > 0.5
    rng = np.random.default_rng(0)
    for y, value in zip(series, batch.log_likelihood, strict=True):
        fit = ssm.fit(model, y, starts=12)
        jitted = jax.jit(lambda y, n: ssm.fit(model, y, starts=n).log_likelihood)(y, 12)
        assert_allclose([fit.log_likelihood, jitted], value, atol=0.01)
        peer = SARIMAX(np.diff(y) - float(fit.model.mean), order=(2, 0, 2), concentrate_scale=True)
        assert_allclose(peer.loglike(np.asarray(fit.estimates[1:5])), fit.log_likelihood, atol=1e-4)
        starts = map(peer.transform_params, rng.normal(size=(10, 4)))
        assert value > max(peer.fit(start, disp=False).llf for start in starts) - 0.01


@slow
def test_studies_and_bootstraps_use_the_starts_and_a_checkpoint_knows_their_number(tmp_path):
    class Drawn(Cauchy):
        def draw_simulation(self, key, design):
            data = ssm.Series(CLUSTERS[:, None] + 0.01 * jax.random.normal(key, (7, 1)))
            return ssm.Simulation(states=jnp.zeros(7), data=data, status=ssm.extend.ok_status())

    options = {"replicates": 3, "checkpoint": tmp_path / "study"}
    assert (ssm.study(Drawn(), KEY, 7, starts=4, **options).estimates.centre > 3).all()
    with pytest.raises(ValueError, match="not a checkpoint of these settings"):
        ssm.study(Drawn(), KEY, 7, starts=5, **options)
    fit = ssm.fit(Drawn(), CLUSTERS, starts=4)
    assert (ssm.bootstrap(fit, CLUSTERS, KEY, replicates=3).fits.starts.count == 4).all()


@slow
def test_both_plans_and_jit_give_one_answer_with_the_trace_of_the_best_start():
    def fitted(y):
        return ssm.fit(Cauchy(), y, starts=5)

    expected = assert_as_under_jit(fitted, CLUSTERS)
    with ssm.execution_plan("accelerator"):
        found = jax.vmap(fitted)(np.stack([CLUSTERS, -CLUSTERS]))
    assert_allclose(found.estimates[:, 0], [expected.model.centre, -expected.model.centre])
    traced = ssm.fit(Cauchy(), CLUSTERS, starts=5, trace=True)
    assert_allclose(traced.trace.estimates[-1], expected.estimates)


@slow
@pytest.mark.parametrize("name", ["Unscented", "GammaMixture", "DTQ", "Enumeration", "Particle"])
def test_every_family_takes_starts_and_does_no_worse(name):
    model, _, method = CASES[name]()
    design = ssm.Cohort(60, horizon=2.0) if name == "Enumeration" else 40
    data = ssm.simulate(model, KEY, design).data
    options = {"method": None if name == "DTQ" else method, "max_steps": 200}
    one, fit = (ssm.fit(model, data, starts=count, **options) for count in (1, 3))
    assert fit.starts.count == 3
    assert fit.converged >= one.converged
    assert fit.log_likelihood >= one.log_likelihood - 1e-6


@slow
def test_starts_run_in_float32_and_lower_for_accelerators():
    def fitted(y):
        return ssm.fit(ssm.LocalLevel(), y, starts=3)

    with jax.enable_x64(False):
        flow = np.asarray(ssm.datasets.nile().y, np.float32)
        assert fitted(flow).starts.at_best == 3
        assert conditions_in_scans(lowered_for_accelerators(fitted, flow)) == []
