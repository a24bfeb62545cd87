"""The likelihood of counts, against brute-force integration and its own finite differences."""

import numpy as np
import pytest
from scipy import integrate, stats

from pcdemand.engines.pure.counts.one_count import Factor, integrate_lead

pytestmark = pytest.mark.slow


@pytest.fixture
def script(monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "applications" / "replication")
    import count_likelihood

    return count_likelihood


@pytest.mark.parametrize("bend", [0.0, 0.25, 1.0, -0.25])
@pytest.mark.parametrize(
    "chosen, buyers, mean, deviation",
    [
        (0, 50, 0, 1),
        (0, 1e6, 3, 20),
        (0, 50, -2, 0.1),
        (1, 50, -3, 0.5),
        (40, 50, 0, 1),
        (50, 50, 1, 3),
        (1e4, 1e6, 1, 1),
    ],
)
def test_one_count_against_adaptive_quadrature(chosen, buyers, mean, deviation, bend):
    share = (chosen + 0.5) / (buyers + 1)
    log_odds = np.log(share / (1 - share))

    def density(lead):
        with np.errstate(divide="ignore", over="ignore"):
            rise = np.log(np.maximum(1 + bend * lead, 0)) / bend if bend else lead
            expected = buyers / (1 + np.exp(-log_odds - rise))
        likelihood = np.exp(stats.poisson.logpmf(chosen, expected) - stats.poisson.logpmf(chosen, chosen))
        return likelihood * stats.norm.pdf(lead, mean, deviation)

    leads = np.unique([np.linspace(-10, 10, 40001), mean + deviation * np.linspace(-10, 10, 40001)])
    values = density(leads)
    mass = integrate.trapezoid(values, leads)
    centre = integrate.trapezoid(values * leads, leads) / mass
    variance = integrate.trapezoid(values * (leads - centre) ** 2, leads) / mass
    log_observed = np.log(max(chosen, 1) / buyers)
    found = integrate_lead(Factor(*map(float, (chosen, buyers, log_observed, log_odds, 1, bend, mean, deviation**2))))
    assert found.log_mass == pytest.approx(np.log(mass), abs=2e-3)
    assert found.mean == pytest.approx(centre, abs=2e-3 * variance**0.5)
    assert found.variance == pytest.approx(variance, rel=5e-3)


@pytest.mark.parametrize("case", ["logit", "logit_taste", "triangular"])
def test_small_markets_against_brute_force(script, case):
    for seed in range(4):
        row = script.replicate(case, seed).iloc[0]
        assert abs(row["found"] - row["exact"]) < 0.05
        assert row["mean_error"] < 0.05


def test_a_market_in_which_everyone_bought_against_brute_force(script):
    market = script.Market("logit", 0.0, np.array([2.0, 1.0, 1.0]), 1.0, np.array([0, 11, 0, 9]))
    exact, exact_means = script.brute_force(market)
    found, means = script.propagate(market)
    assert found == pytest.approx(exact, abs=0.05)
    np.testing.assert_allclose(means, exact_means, atol=0.05)
