"""An independent reference: a linear model as one joint Gaussian, in NumPy, with no recursion."""

import dataclasses

import numpy as np
import scipy.linalg

import jaxssm as ssm


@dataclasses.dataclass
class Case:
    """A time-varying system and its data. The first `diffuse` states start diffuse."""

    transition: np.ndarray
    transition_cov: np.ndarray
    transition_offset: np.ndarray
    observation: np.ndarray
    observation_cov: np.ndarray
    observation_offset: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    diffuse: int
    y: np.ndarray
    varying: bool = True

    def model(self, initial=None):
        k, d = self.diffuse, len(self.mean)
        laws = [ssm.Diffuse(k)] if k else []
        laws += [ssm.Gaussian(self.mean[k:], self.cov[k:, k:])] if k < d else []
        names = [field.name for field in dataclasses.fields(self)][:6]
        arrays = {n: getattr(self, n) if self.varying else getattr(self, n)[0] for n in names}
        return ssm.LinearGaussian(**arrays, initial=initial or ssm.Blocks(*laws))

    def joint(self):
        """The mean, covariance and diffuse loadings of the states and of the observations."""
        steps, d = len(self.y), len(self.mean)
        chain = np.eye(steps * d)
        for t in range(1, steps):
            chain[t * d : (t + 1) * d, (t - 1) * d : t * d] = -self.transition[t]
        carry = np.linalg.inv(chain)
        x_mean = carry @ np.concatenate([self.mean, *self.transition_offset[1:]])
        x_cov = carry @ scipy.linalg.block_diag(self.cov, *self.transition_cov[1:]) @ carry.T
        x_diffuse = carry[:, : self.diffuse]
        load = scipy.linalg.block_diag(*self.observation)
        y_mean = load @ x_mean + self.observation_offset.ravel()
        y_cov = load @ x_cov @ load.T + scipy.linalg.block_diag(*self.observation_cov)
        return (x_mean, x_cov, x_diffuse), (y_mean, y_cov, load @ x_diffuse), x_cov @ load.T

    def seen(self, until=None):
        """Which of the stacked observations are present in y[:until]."""
        seen = ~np.isnan(self.y)
        seen[len(seen) if until is None else until :] = False
        return seen.ravel()

    def bordered(self, seen):
        """The matrix of universal kriging, whose covariance block may be singular."""
        _, y_cov, y_diffuse = self.joint()[1]
        k, loadings = self.diffuse, y_diffuse[seen]
        return np.block([[y_cov[np.ix_(seen, seen)], loadings], [loadings.T, np.zeros((k, k))]])

    def posterior(self, until=None):
        """Log-likelihood, means, covariances and lag-one covariances, given y[:until]."""
        (x_mean, x_cov, x_diffuse), (y_mean, _, _), cross = self.joint()
        steps, d, k, seen = len(self.y), len(self.mean), self.diffuse, self.seen(until)
        error, bordered = (self.y.ravel() - y_mean)[seen], self.bordered(seen)
        right = np.hstack([cross[:, seen], x_diffuse])
        solved = np.linalg.solve(bordered, np.concatenate([error, np.zeros(k)]))
        log_det = np.linalg.slogdet(bordered)[1]
        log_likelihood = -(len(error) * np.log(2 * np.pi) + log_det + error @ solved[: len(error)])
        mean = (x_mean + right @ solved).reshape(steps, d)
        cov = (x_cov - right @ np.linalg.solve(bordered, right.T)).reshape(steps, d, steps, d)
        t = np.arange(steps)
        return log_likelihood / 2, mean, cov[t, :, t], cov[t[1:], :, t[:-1]]


def random_case(seed, d, q, *, steps=12, diffuse=0, varying=False, gaps=0.0, ranks=(None, None)):
    """A random system with data drawn from it. `ranks` are those of the two noises."""
    rng = np.random.default_rng(seed)

    def over_time(draw):
        return np.stack([draw() for _ in range(steps)] if varying else [draw()] * steps)

    def transition():
        left, right = (np.linalg.qr(rng.normal(size=(d, d)))[0] for _ in range(2))
        return left * rng.uniform(0.6, 1.0, d) @ right

    def covariance(size, rank):
        root = rng.normal(size=(size, size + 2 if rank is None else rank))
        return root @ root.T / size

    mean, cov = rng.normal(size=d), covariance(d, None)
    mean[:diffuse] = cov[:diffuse] = cov[:, :diffuse] = 0
    case = Case(
        over_time(transition),
        over_time(lambda: covariance(d, ranks[0])),
        over_time(lambda: rng.normal(size=d)),
        over_time(lambda: rng.normal(size=(q, d))),
        over_time(lambda: covariance(q, ranks[1])),
        over_time(lambda: rng.normal(size=q)),
        mean,
        cov,
        diffuse,
        np.zeros((steps, q)),
        varying,
    )
    y_mean, y_cov, _ = case.joint()[1]
    case.y = rng.multivariate_normal(y_mean, y_cov).reshape(steps, q)
    case.y[rng.random((steps, q)) < gaps] = np.nan
    return case


def long_posterior(linear, y):
    """The log-likelihood, means and covariances of one long series, by generalised least squares.

    `linear` is constant and wholly diffuse, with no offsets. Its noise is diagonal.
    """
    transition, loading = np.asarray(linear.transition), np.ravel(linear.observation)
    steps, d = len(y), len(loading)
    powers, covs = [np.eye(d)], [np.zeros((d, d))]
    for _ in range(steps - 1):
        powers.append(transition @ powers[-1])
        covs.append(transition @ covs[-1] @ transition.T + np.diag(linear.transition_cov))
    powers, covs = np.array(powers), np.array(covs)
    design, cross = loading @ powers, np.empty((steps, steps, d))
    for t in range(steps):  # cross[s, t] is Cov(y[s], x[t]) if the first state is known.
        cross[t:, t] = design[: steps - t] @ covs[t]
        cross[t, t:] = powers[: steps - t] @ (covs[t] @ loading)
    seen = ~np.isnan(y)
    y_cov = (cross @ loading + float(linear.observation_cov) * np.eye(steps))[np.ix_(seen, seen)]
    root = np.linalg.cholesky(y_cov)
    design, target, cross = (
        scipy.linalg.solve_triangular(root, x[seen], lower=True)
        for x in (design, y, cross.reshape(steps, -1))
    )
    orthogonal, triangle = np.linalg.qr(design)
    first = np.linalg.solve(triangle, orthogonal.T @ target)
    errors = target - design @ first
    log_det = 2 * np.log(np.abs(np.r_[np.diag(root), np.diag(triangle)])).sum()
    cross = cross.reshape(-1, steps, d).transpose(1, 2, 0)
    unsure = (powers - cross @ design) @ np.linalg.inv(triangle)
    return (
        -(seen.sum() * np.log(2 * np.pi) + log_det + errors @ errors) / 2,
        powers @ first + cross @ errors,
        covs - cross @ cross.transpose(0, 2, 1) + unsure @ unsure.transpose(0, 2, 1),
    )


def model_b(**changes):
    """A scalar random walk in noise, all of whose variances are one."""
    fields = {
        "transition": 1.0,
        "transition_cov": 1.0,
        "observation": 1.0,
        "observation_cov": 1.0,
        "initial": ssm.Gaussian(0.0, 1.0),
    }
    return ssm.LinearGaussian(**fields | changes)


def finite_difference(function, point, step=1e-4):
    """The Jacobian of `function` by a five-point rule; the last axis is the input's."""
    point = np.asarray(point, float)

    def slope(move):
        near, far = (function(point + k * move) - function(point - k * move) for k in (1, 2))
        return (8 * np.asarray(near) - np.asarray(far)) / (12 * step)

    return np.stack([slope(move) for move in step * np.eye(len(point))], axis=-1)
