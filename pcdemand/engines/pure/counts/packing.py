"""What the kernels of this folder read and write.

Arrays *by option* hold, market after market, the outside option and then the market's products. Arrays *by pair* hold
each market's square matrix over those options, row after row.
"""

from typing import NamedTuple

from pcdemand.runtime.arrays import Flags, Floats, Integers


class Counts(NamedTuple):
    offsets: Integers  #: of each market's options
    pair_offsets: Integers  #: of its pairs of options
    weight_offsets: Integers  #: of its pairs of products
    chosen: Floats  #: by option, how many buyers chose it
    buyers: Floats  #: by market


class Expansion(NamedTuple):
    """Demand around some reference shares, with each option's share as a function of one index.

    An option's *lead* is the rise in its mean utility from the reference, less the weighted mean rise in its rivals'.
    The log odds of its share rise by ``t`` at a lead of ``width * (exp(bend * t) - 1) / bend``. Plain logit has a width
    of one and no bend. With a positive bend the share reaches zero at a finite lead, as it does under a bounded shock.
    """

    shares: Floats  #: by option, as are the next three
    delta: Floats  #: which gives those shares; read as the start where it is not NaN
    widths: Floats
    bends: Floats
    rivals: Floats  #: by pair: at (j, k), the part of option j's marginal consumers whose other choice is k
    solved: Flags  #: by market


class Sites(NamedTuple):
    """By option, the normal stand-in ``exp(slope * lead - precision * lead^2 / 2)`` for the likelihood of its count."""

    precisions: Floats  #: NaN asks for a fresh start
    slopes: Floats
    shifts: Floats  #: what the rivals' uncertainty takes from the lead, since the best of several options gains by it


class Posterior(NamedTuple):
    """A market's log likelihood ``L`` and its derivatives in the prior means ``m`` of its products' utilities."""

    sites: Sites
    shares: Floats  #: by option, the posterior mean
    scores: Floats  #: by product, ``dL / dm``
    weights: Floats  #: by pair of products, minus the second derivatives
    third: Floats  #: by product j, the sum over k of the third derivatives in (j, k, k)
    fourth: Floats  #: by market, the sum over j and k of the fourth derivatives in (j, j, k, k)
    log_likelihoods: Floats  #: by market, less that of shares that match the counts exactly
    settled: Flags  #: by market
