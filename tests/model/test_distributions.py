"""Every listed distribution's parts agree with each other, and the kernels know no other."""

import numba
import numpy as np
import pytest
from scipy import integrate, stats

from pcdemand.engines.pure.shocks import cdf_and_pdf, scalar_cdf_and_pdf
from pcdemand.model import quadrature
from pcdemand.model.distributions import DISTRIBUTION_CODES, DISTRIBUTIONS, NAMES, TASTES
from pcdemand.runtime import simd

TAILS = np.geomspace(1e-9, 0.49, 40)
PROBABILITIES = np.concatenate([TAILS, 1 - TAILS])


@numba.njit
def in_lanes(code, z):
    cdf = np.empty_like(z)
    pdf = np.empty_like(z)
    for i in range(0, len(z), simd.WIDTH):
        own_cdf, own_pdf = cdf_and_pdf(code, simd.load(z, i))
        simd.store(cdf, i, own_cdf)
        simd.store(pdf, i, own_pdf)
    return cdf, pdf


def one_at_a_time(code, z):
    return np.transpose([scalar_cdf_and_pdf(code, point) for point in z])


both_kernels = pytest.mark.parametrize("evaluate", [in_lanes, one_at_a_time], ids=["lanes", "scalar"])
every_distribution = pytest.mark.parametrize("name", NAMES)


@both_kernels
@every_distribution
def test_the_distribution_function_inverts_the_quantile(name, evaluate):
    cdf, _ = evaluate(DISTRIBUTION_CODES[name], DISTRIBUTIONS[name].quantile(PROBABILITIES))
    np.testing.assert_allclose(cdf, PROBABILITIES, rtol=1e-8, atol=1e-15)


@both_kernels
@every_distribution
def test_the_density_is_the_derivative_of_the_distribution_function(name, evaluate):
    code = DISTRIBUTION_CODES[name]
    z = DISTRIBUTIONS[name].quantile(np.linspace(0.001, 0.999, 80))
    slope = (evaluate(code, z + 1e-6)[0] - evaluate(code, z - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(evaluate(code, z)[1], slope, rtol=1e-6)


@both_kernels
@every_distribution
def test_nothing_lies_beyond_the_reach(name, evaluate):
    distribution = DISTRIBUTIONS[name]
    beyond = distribution.reach(1e-18) * np.array([1, 1.001, 10, 1e6])
    cdf, pdf = evaluate(DISTRIBUTION_CODES[name], np.append(-beyond, beyond))
    np.testing.assert_allclose(cdf, [0, 0, 0, 0, 1, 1, 1, 1], atol=0 if distribution.bounded else 1e-18)
    np.testing.assert_allclose(pdf[[1, 2, 3, 5, 6, 7]], 0, atol=1e-16)


def moment(name, power):
    """By adaptive quadrature of the density over the upper half of the support."""
    code = DISTRIBUTION_CODES[name]
    half, _ = integrate.quad(lambda x: x**power * scalar_cdf_and_pdf(code, x)[1], 0, DISTRIBUTIONS[name].half_width)
    return 2 * half


@every_distribution
def test_the_support_and_the_deviation_are_the_densitys(name):
    distribution = DISTRIBUTIONS[name]
    assert distribution.quantile(np.array([1.0])) == pytest.approx(distribution.half_width)
    assert moment(name, 0) == pytest.approx(1)
    assert moment(name, 2) == pytest.approx(distribution.deviation**2)


@pytest.mark.parametrize("name", TASTES)
def test_a_tastes_gauss_rule_has_the_densitys_moments(name):
    nodes, weights = quadrature.gauss(name, 4)
    for power in (2, 4, 6):
        assert weights @ nodes**power == pytest.approx(moment(name, power))


@pytest.mark.parametrize(
    "name, known",
    [("normal", stats.norm()), ("triangular", stats.triang(0.5, -1, 2)), ("uniform", stats.uniform(-1, 2))],
)
def test_each_name_means_the_distribution_that_the_manual_says(name, known):
    np.testing.assert_allclose(DISTRIBUTIONS[name].quantile(PROBABILITIES), known.ppf(PROBABILITIES), atol=1e-10)


@both_kernels
@pytest.mark.parametrize("code", [-1, len(NAMES)])
def test_an_unknown_code_is_refused(code, evaluate):
    with pytest.raises(ValueError, match="No distribution has this code"):
        evaluate(code, np.zeros(simd.WIDTH))
