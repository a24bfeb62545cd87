"""``pcd.load``."""

from pcdemand.results.fit import Fit, make_fit
from pcdemand.results.saving import read_fit
from pcdemand.storage.atomic import FilePath, as_path


def load(path: FilePath) -> Fit:
    """Read a fit that ``Fit.save`` wrote. Nothing in the file is run: its formulas are held to a spec file's rules.

    Parameters
    ----------
    path
        The file, from this release or an earlier one.

    Returns
    -------
    Fit
        With its model and data, so that it answers every question as the saved one did.

    Examples
    --------
    >>> table = pd.DataFrame({"market_ids": 0, "prices": [1.0, 2.0], "shares": [0.3, 0.2]})
    >>> fit = pcd.calibrate(pcd.Model("0 + prices", shock="logit"), pcd.Markets(table), {"beta[prices]": -2})
    >>> fit.save("kept.pcd")
    >>> pcd.load("kept.pcd").own_elasticities().round(2).tolist()
    [-1.4, -3.2]
    """
    return make_fit(read_fit(as_path(path), path))
