"""The settings of ``CountMLE``."""

from dataclasses import dataclass

from pcdemand.estimators.censored.settings import CensoredSettings


@dataclass(frozen=True, kw_only=True)
class CountMLE(CensoredSettings):
    """The likelihood of counts of buyers, with ``xi`` integrated out, for any shock or none.

    It reads ``quantities`` as counts out of ``market_size`` buyers, so a zero may be a product that nobody would want
    or bad luck among few buyers. Like ``Tobit``, which it becomes as buyers grow, it takes ``xi`` to be normal and
    independent across rows, given the first stage's residuals, and it builds its own instruments for the tastes. Its
    ``Fit`` answers questions at each row's ``expected_shares``, which are shrunk from the counts towards the model.

    Parameters
    ----------
    cluster, start, bounds, draws, seed
        As for ``Tobit``.

    Examples
    --------
    Twenty buyers in each market:

    >>> model = pcd.Model("1 + x1", shock="logit")
    >>> table = pcd.simulate(model, {"beta[1]": -4, "beta[x1]": 1}).products
    >>> shares = table.pop("shares").to_numpy().reshape(200, 12)
    >>> counts = np.random.default_rng(0).multinomial(20, np.column_stack([shares, 1 - shares.sum(axis=1)]))
    >>> markets = pcd.Markets(table.assign(quantities=counts[:, :12].ravel(), market_size=20))
    >>> fit = pcd.fit(model, markets, pcd.CountMLE())
    >>> fit.params.round().to_dict()
    {'beta[1]': -4.0, 'beta[x1]': 1.0}
    >>> bool((fit.products["expected_shares"] > 0).all())
    True
    """
