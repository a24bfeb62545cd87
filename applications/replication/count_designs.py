"""Simulated counts of buyers, with an endogenous price, for the studies of CountMLE.

Choices are made in plain NumPy, so they owe nothing to the estimator's own integrals.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import pcdemand as pcd

#: Utilities are in proportion to this, which is about the standard deviation of each shock.
UNITS = {"logit": 1.0, "triangular": 0.4}


@dataclass(frozen=True)
class Design:
    """In ``UNITS``, utility is ``intercept + x + (taste - 1) * prices + xi``, and tastes have the deviation ``sigma``.

    Prices are ``1 + w / 2 + v / 4``, and ``xi`` has a deviation of 1/2 and a correlation of 0.6 with ``v``.
    """

    shock: str
    buyers: int
    intercept: float
    sigma: float = 0.5
    n_markets: int = 100
    n_products: int = 6

    @property
    def model(self) -> pcd.Model:
        return pcd.Model("1 + x + prices", "0 + prices" if self.sigma else None, shock=self.shock, instruments="w")

    @property
    def price_coefficient(self) -> float:
        return -UNITS[self.shock]

    def simulate(self, seed: int) -> pd.DataFrame:
        """One buyer at a time."""
        rng = np.random.default_rng(seed)
        table, delta, prices = self._products(rng)
        counts = [self._count(own, price, rng) for own, price in zip(delta, prices, strict=True)]
        return table.assign(quantities=np.concatenate(counts), market_size=self.buyers)

    def simulate_many(self, buyers: int, seed: int) -> pd.DataFrame:
        """For more buyers than could choose in turn: multinomial counts, with probabilities by quadrature."""
        rng = np.random.default_rng(seed)
        table, delta, prices = self._products(rng)
        nodes, weights = special.roots_hermitenorm(15)
        shares = np.zeros((self.n_markets, 1 + self.n_products))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            utilities = UNITS[self.shock] * (delta + self.sigma * node * prices)
            shares += weight * choice_probabilities(self.shock, utilities, 200)
        return table.assign(quantities=rng.multinomial(buyers, shares)[:, 1:].ravel(), market_size=buyers)

    def _products(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The table, and by market its mean utilities and its prices."""
        shape = self.n_markets, self.n_products
        x, w, v, noise = rng.normal(size=(4, *shape))
        x /= 2
        prices = 1 + w / 2 + v / 4
        market_ids, product_ids = np.indices(shape)
        columns = {"market_ids": market_ids, "product_ids": product_ids, "x": x, "w": w, "prices": prices}
        table = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
        return table, self.intercept + x - prices + 0.3 * v + 0.4 * noise, prices

    def _count(self, delta: np.ndarray, prices: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape = self.buyers, 1 + self.n_products
        utilities = rng.gumbel(size=shape) if self.shock == "logit" else rng.random(shape) - rng.random(shape)
        utilities[:, 1:] += UNITS[self.shock] * (delta + self.sigma * rng.normal(size=(self.buyers, 1)) * prices)
        return np.bincount(utilities.argmax(axis=1), minlength=shape[1])[1:]


def choice_probabilities(shock: str, inside: np.ndarray, n_points: int) -> np.ndarray:
    """For rows of the products' utilities before the shock. The outside option comes first.

    Under the triangular shock, each is the integral over the best utility of the option's density there, times the
    chance that the others are below it.
    """
    utilities = np.column_stack([np.zeros(len(inside)), inside])
    if shock == "logit":
        return special.softmax(utilities, axis=1)
    points, weights = special.roots_legendre(n_points)
    shocks = utilities.max(axis=1)[:, None, None] + points - utilities[:, :, None]
    density = np.maximum(1 - np.abs(shocks), 0)
    below = np.where(shocks < 0, density**2 / 2, 1 - density**2 / 2)
    chances = (density / below * below.prod(axis=1, keepdims=True)) @ weights
    return chances / chances.sum(axis=1, keepdims=True)
