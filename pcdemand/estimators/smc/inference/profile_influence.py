"""What fitting absorbed effects does to the moments' slopes and errors.

The effects set a sum of smoothed signs to zero in each group. So they take up the part of any change in ``xi`` that is
common to a group, and with it the part of each instrument function that is. That part is the function's projection on
the effects, weighted by the density of ``xi`` at zero.
"""

import numpy as np
from scipy import sparse

from pcdemand.data.markets import MarketTable
from pcdemand.estimators.smc.effects import LEAST_WEIGHT, ROUGH_ACCURACY, ProfiledEffects
from pcdemand.runtime.arrays import Floats


class ProfileInfluence:
    """At residuals ``xi``. ``rates`` is (2 sides, rows): each side's expected slope in ``xi``."""

    def __init__(self, effects: ProfiledEffects, xi: Floats, rates: Floats) -> None:
        self._effects = effects
        self._rates = rates[:, effects.selected]
        density = np.abs(self._rates[0])
        self._density = np.maximum(density, LEAST_WEIGHT * density.max())
        self._absorber = effects.effects.weighted(self._density)
        signs, slopes = effects.smoothed_signs(xi)
        #: What each row adds to its groups' equations, scaled so that it rises with ``xi`` at the rate of the density.
        self._signs = signs * self._density.sum() / slopes.sum()

    def net(self, xi_slopes: Floats) -> Floats:
        """The slopes of ``xi``, once the effects have followed the parameters."""
        net = np.zeros(xi_slopes.shape)
        net[self._effects.selected] = self._absorber.residuals(xi_slopes[self._effects.selected], ROUGH_ACCURACY)
        return net

    def adjust(
        self, scores: Floats, functions: sparse.csr_array, terms: Floats, products: MarketTable, deviations: Floats
    ) -> Floats:
        """Add to each market's part in each moment what it contributes through the effects.

        ``terms`` is the first side's, by row. The effects' common level makes those sum to zero, and is taken apart.
        """
        selected = self._effects.selected
        markets = products.market[selected]
        n_markets = len(scores)
        level_terms = np.bincount(markets, -terms[selected] - self._signs, n_markets)
        columns = sparse.csc_array(functions[selected])
        through_effects = np.empty((n_markets, 2, columns.shape[1]))
        for k in range(columns.shape[1]):
            function = columns[:, [k]].toarray().ravel()
            projection = self._absorber.fitted(self._density * function, ROUGH_ACCURACY)
            level = self._density @ function / self._density.sum()
            first_side = np.bincount(markets, projection * self._signs, n_markets) + level * level_terms
            # The second side does not see the zeros move, and so responds in proportion to its own density.
            response = (self._rates[1] @ function) / (self._density @ function)
            through_effects[:, :, k] = np.outer(first_side, [1, -response])
        adjusted = scores + (through_effects / deviations).reshape(n_markets, -1)

        # Fitting a group's effect shrinks its residuals, which matters unless the group lies within one market.
        n_fitted = sum(
            size
            for codes, size in zip(self._effects.effects.codes, self._effects.effects.sizes, strict=True)
            if len(np.unique(codes * n_markets + markets)) > size
        )
        return adjusted * np.sqrt(len(markets) / max(len(markets) - n_fitted, 1))


def explained_products(effects: ProfiledEffects, functions: sparse.csr_array) -> Floats:
    """The part of the functions' cross products that lies in the span of the effects."""
    columns = sparse.csc_array(functions[effects.selected])
    absorber = effects.effects.unweighted
    fitted = (absorber.fitted(columns[:, [k]].toarray().ravel(), ROUGH_ACCURACY) for k in range(columns.shape[1]))
    return np.array([projection @ columns for projection in fitted])
