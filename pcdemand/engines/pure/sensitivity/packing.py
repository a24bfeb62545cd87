"""What the kernels read and write, and the steps that they share."""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.exact.all_markets import accumulate_micro
from pcdemand.engines.pure.sensitivity.consumers import TasteDraws, TasteParameters
from pcdemand.engines.pure.sensitivity.margins import Margins, Responses, purchase_slopes
from pcdemand.engines.pure.tiles import add_up
from pcdemand.model.micro_arrays import MicroTerms
from pcdemand.model.parameters import Coefficients
from pcdemand.model.utility import Agents
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.jit import jit


class Task(NamedTuple):
    """Markets to invert at one vector of parameters. Rows are arranged by market."""

    offsets: Integers
    terms: Floats  #: (rows, random terms)
    shares: Floats
    limits: Floats  #: a row with a positive limit gets the bound at that share, whether or not it sold
    draws: TasteDraws
    agents: Agents
    theta: Coefficients  #: with a leading axis of length one
    free: TasteParameters  #: those to differentiate in, which may be none
    micro: MicroTerms | None  #: None if the model has no micro moments, whose code is then not compiled
    seeds: Integers  #: by market


class Sensitivity(NamedTuple):
    """Mean utilities, bounds and micro moments, with their derivatives."""

    delta: Floats  #: by row, for positive shares; read as the start, also of a zero's bound, where it is not NaN
    outcomes: Floats  #: by row: its bound if it has a limit, and otherwise ``delta``
    slopes: Floats  #: (rows, parameters): of the outcomes
    micro_sums: Floats
    micro_slopes: Floats  #: (parameters, sums)
    solved: Flags  #: by market


class ChoiceSet(NamedTuple):
    """A market's options: the outside option, and then its products with positive shares."""

    rows: Integers  #: -1 for the outside option
    terms: Floats
    shares: Floats
    delta: Floats


@jit
def gather_options(task: Task, m: int, delta: Floats, everything: bool) -> ChoiceSet:
    """With ``everything``, the products with zero shares are options too."""
    rows = np.empty(1 + task.offsets[m + 1] - task.offsets[m], np.int64)
    rows[0] = -1
    n_options = 1
    for row in range(task.offsets[m], task.offsets[m + 1]):
        if everything or task.shares[row] > 0.0:
            rows[n_options] = row
            n_options += 1
    options = ChoiceSet(
        rows[:n_options], np.zeros((n_options, task.terms.shape[1])), np.ones(n_options), np.zeros(n_options)
    )
    for j in range(1, n_options):
        for term in range(task.terms.shape[1]):
            options.terms[j, term] = task.terms[rows[j], term]
        options.shares[j] = task.shares[rows[j]]
        options.shares[0] -= options.shares[j]
        options.delta[j] = delta[rows[j]]
    return options


@jit
def write_options(options: ChoiceSet, responses: Responses, out: Sensitivity) -> None:
    """Write ``delta``, measured from the outside option's, and its derivatives."""
    for j in range(1, len(options.rows)):
        row = options.rows[j]
        out.delta[row] = options.delta[j] - options.delta[0]
        out.outcomes[row] = out.delta[row]
        for p in range(out.slopes.shape[1]):
            out.slopes[row, p] = responses.delta[j, p]


@jit
def write_micro(
    task: Task,
    micro: MicroTerms | None,
    m: int,
    options: ChoiceSet,
    chances: Floats,
    margins: Margins,
    responses: Responses,
    cells_each: int,
    out: Sensitivity,
) -> None:
    """Write the market's part of the micro moments, given weighted ``chances`` and each consumer's cells."""
    if micro is None:
        return
    if micro.offsets[m + 1] == micro.offsets[m]:
        return
    agent_rows = task.draws.rows[task.draws.offsets[m] : task.draws.offsets[m + 1]]
    copies = task.draws.copies[m]
    n_options = len(options.rows)
    purchases = np.empty((len(agent_rows), n_options))
    for j in range(n_options):
        scale = options.shares[j] / add_up(chances[j])
        for agent in range(len(agent_rows)):
            purchases[agent, j] = scale * add_up(chances[j, agent * copies : (agent + 1) * copies])
    accumulate_micro(purchases, n_options, agent_rows, micro, m, out.micro_sums)
    slopes = purchase_slopes(margins, responses, options.terms, task.free.term, len(agent_rows), copies * cells_each)
    for p in range(len(slopes)):
        accumulate_micro(slopes[p], n_options, agent_rows, micro, m, out.micro_slopes[p])
