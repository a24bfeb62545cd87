"""The bounds estimator of Gandhi, Lu and Shi (2023).

The log of a count is a biased measure of the log of its mean, but the bias has a known sign if two consumers are added,
and the other sign if almost none is. So the inverse of the Laplace shares is shifted up and down to give
``E[xi + above | Z] >= 0 >= E[xi + below | Z]``. The estimate minimises the squared violations in hypercubes of
``Z``. The bounds close for products that many consumers choose, and those identify the parameters.
"""

from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from pcdemand.data.dirichlet import Counts
from pcdemand.estimators.clusters import Clusters
from pcdemand.estimators.estimate import Estimate, GMMSetup
from pcdemand.estimators.gmm.estimator import prepare
from pcdemand.estimators.gmm.moments import DEMAND, StructuralErrors
from pcdemand.estimators.gmm.starting_values import check_start, make_start
from pcdemand.estimators.logit_common.checks import ConvergenceReport
from pcdemand.estimators.logit_common.refusals import check_nothing_to_draw
from pcdemand.estimators.sampling_zeros.common import EstimatingEquations, build_estimate, check_model
from pcdemand.estimators.sampling_zeros.sandwich import sandwich
from pcdemand.estimators.sampling_zeros.settings import GandhiLuShi, as_gmm
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.trust_region import active_bounds, least_squares, minimise_trust_region

MANY = 2.0  # the consumers added to a count for an upper bound on the log of its mean
FEW = 2.0**-52  # and for a lower bound
TIGHT = 0.2  # the widest average gap between the bounds in a safe cube; about ten buyers a product
MOST_PAIRS = 28  # of variables, which is all the pairs of eight
SIDES = 2, 4, 8, 16, 32, 64  # the numbers of intervals that a variable is cut into
FEWEST_ROWS = 40  # that the cubes of a finer grid may hold on average


class Inequalities(NamedTuple):
    """In every hypercube, the sum of ``xi + above`` is at least zero and that of ``xi + below`` at most zero."""

    cubes: sparse.csr_array  #: (cubes, rows)
    above: Floats  #: by row, the upper bound on the log odds less the Laplace shares' log odds
    below: Floats  #: the same for the lower bound

    def violations(self, xi: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """By cube, with their Jacobian. The bounds are ordered, so a cube violates at most one."""
        sums = self.cubes @ np.column_stack([xi + self.above, xi + self.below, jacobian]) / np.sqrt(len(xi))
        violations = np.minimum(sums[:, 0], 0) + np.maximum(sums[:, 1], 0)
        return violations, sums[:, 2:] * (violations != 0)[:, None]

    def influence(self, xi: Floats, violations: Floats, jacobian: Floats) -> Floats:
        """Each row's part in the estimate's error, through the cubes that bind."""
        loadings = least_squares(jacobian.T @ jacobian, jacobian.T).T / np.sqrt(len(xi))
        through_upper = self.cubes.T @ (loadings * (violations < 0)[:, None])
        through_lower = self.cubes.T @ (loadings * (violations > 0)[:, None])
        return (xi + self.above)[:, None] * through_upper + (xi + self.below)[:, None] * through_lower

    @property
    def safe(self) -> Flags:
        """The cubes whose products have so many buyers that the two bounds nearly meet."""
        return self.cubes @ (self.above - self.below) <= TIGHT * self.cubes.sum(axis=1)


def estimate(settings: GandhiLuShi, problem: Problem) -> Estimate:
    """Invert the Laplace shares, and minimise the squared violations of the inequalities around them."""
    remedy = (
        "An inequality does not survive demeaning. Put the effects in linear, as C(column), or use pcd.PPML(), or "
        "pcd.Tobit() with a bounded shock or a share_limit."
    )
    check_model("GandhiLuShi", problem, {"absorb": remedy})
    counts = Counts(problem.products, problem.shares, settings.n_consumers, "GandhiLuShi")
    clusters = Clusters(settings.cluster, problem.products, np.ones(len(problem.shares), bool))
    laplace = counts.posterior(1, 1)
    gmm = as_gmm(settings)
    check_nothing_to_draw(problem, gmm.integration, gmm.draws)
    covariance, bounds = prepare(GMMSetup(replace(problem, shares=laplace), gmm, None))
    moments = covariance.moments
    inside = counts.inside
    outside = counts.outside[counts.market]
    inequalities = Inequalities(
        cubes=hypercubes(problem, np.log(laplace)),
        above=np.log((inside + MANY) / (inside + 1) * (outside + 1) / (outside + FEW)),
        below=np.log((inside + FEW) / (inside + 1) * (outside + 1) / (outside + MANY)),
    )

    def evaluate(theta: Floats) -> tuple[Floats, Floats]:
        point = moments.at(theta)
        return inequalities.violations(point.errors[DEMAND], point.jacobian[DEMAND])

    start = moments.at(make_start(moments, bounds))
    check_start(problem, start)
    theta = _linear_start(inequalities, start, problem.parameters.is_linear, bounds)
    theta = minimise_trust_region(evaluate, theta, bounds)[0]

    point = moments.at(theta)
    xi = point.errors[DEMAND]
    violations, jacobian = inequalities.violations(xi, point.jacobian[DEMAND])
    at_bound = active_bounds(theta, violations @ jacobian, bounds)
    step = np.zeros(len(theta))
    step[~at_bound] = least_squares(jacobian[:, ~at_bound], violations)
    solution = EstimatingEquations(
        theta=theta,
        covariance=sandwich(clusters, inequalities.influence(xi, violations, jacobian)),
        objective=float(violations @ violations),
        step=step,
        jacobian=jacobian,
        delta=point.outcome.delta,
        xi=xi,
    )
    report = _check_solution(problem, inequalities, point, at_bound)
    return build_estimate("Gandhi-Lu-Shi bounds", problem, clusters, solution, report)


def _linear_start(inequalities: Inequalities, point: StructuralErrors, linear: Flags, bounds: Floats) -> Floats:
    """The best ``beta`` for the starting tastes, which needs no inversion. Laplace's can be far enough to mislead."""
    theta = point.theta.copy()
    slopes = point.jacobian[DEMAND][:, linear]

    def evaluate(beta: Floats) -> tuple[Floats, Floats]:
        return inequalities.violations(point.errors[DEMAND] + slopes @ (beta - point.theta[linear]), slopes)

    if linear.any():
        theta[linear] = minimise_trust_region(evaluate, theta[linear], bounds[:, linear])[0]
    return theta


def _check_solution(
    problem: Problem, inequalities: Inequalities, point: StructuralErrors, at_bound: Flags
) -> ConvergenceReport:
    """Whether the cubes that bind, and the safe ones, determine every parameter."""
    names = [entry.name for entry in problem.parameters.free]
    safe = inequalities.safe
    violations, jacobian = inequalities.violations(point.errors[DEMAND], point.jacobian[DEMAND])
    binding = np.abs(violations) > 1e-8
    report = ConvergenceReport(
        [], [], {"Hypercubes": f"{len(safe):,}, of which {safe.sum():,} are safe and {binding.sum():,} bind"}
    )
    remedy = (
        "The bounds close only for products with many buyers, so each term must vary among those, and exogenous "
        "variables must pick them out. Add such a variable, fix the parameter, or use pcd.CountMLE(). If zeros are "
        "no accident of sampling, use pcd.Tobit() with a bounded shock."
    )
    if found := first_collinear_column(jacobian * binding[:, None]):
        report.failures.append(
            f"{names[found[0]]} is not identified by the {binding.sum():,} inequalities that bind, so the estimate is "
            f"one point of a set that fits as well. {remedy}"
        )
    elif found := first_collinear_column(safe[:, None] * (inequalities.cubes @ point.jacobian[DEMAND])):
        report.warnings.append(
            f"The safe hypercubes do not determine {names[found[0]]}, so the estimates and their standard errors rest "
            f"on loose bounds and may mislead. {remedy}"
        )
    for k in np.flatnonzero(at_bound):
        report.warnings.append(f"{names[k]} is at its bound, where its standard error is not valid.")
    return report


def hypercubes(problem: Problem, log_shares: Floats) -> sparse.csr_array:
    """The (cubes, rows) indicators, each times the root of its weight.

    Cubes in all the variables at once would hold about a row each, and instrument nothing. So they are formed in single
    variables and pairs, and the first variable is the predicted log share, which finds the products that sell well.
    """
    n = len(log_shares)
    variables = [problem.project_on_instruments(log_shares).round(9), *problem.exogenous.matrix.T]
    ranks = [(stats.rankdata(values) - 0.5) / n for values in variables]
    blocks = [sparse.csr_array(np.ones((1, n)))]
    for group in (*combinations(ranks, 1), *islice(combinations(ranks, 2), MOST_PAIRS)):
        for side in SIDES:
            n_cubes = side ** len(group)
            if n_cubes > 2 and n_cubes * FEWEST_ROWS > n:
                break
            cells = sum((rank * side).astype(int) * side**k for k, rank in enumerate(group))
            codes = np.unique(cells, return_inverse=True)[1]
            weight = float(side) ** (1 - len(group))
            blocks.append(sparse.csr_array((np.full(n, weight**0.5), (codes, np.arange(n)))))
    return sparse.csr_array(sparse.vstack(blocks))
