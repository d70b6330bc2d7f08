"""A sampler that draws the labels, and then each component's parameters from its own rows."""

from pymixreg._compiled.gibbs.blocks import update_block
from pymixreg._compiled.gibbs.conditional import gather_members
from pymixreg._compiled.gibbs.labels import (
    chance_of_no_rows,
    draw_labels,
    draw_probabilities,
    expectation_step,
)
from pymixreg._compiled.gibbs.moves import independence_step, redivide, whole_prior
from pymixreg._compiled.gibbs.random import uniform
from pymixreg._compiled.gibbs.state import GibbsChain, block_at
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import at

RECORDS = "loglik", "lp", "emptiness", "accepted"
"""What is written after each draw's state. The last two are means over its sweeps."""


@routine
def _evaluate(chain: GibbsChain) -> None:
    chain.loglik = expectation_step(chain, at(chain.free, 0), at(chain.responsibilities, 0))
    chain.logp = chain.loglik + whole_prior(chain, at(chain.free, 0))


@routine
def run_sweeps(
    chain: GibbsChain, n_draws: int, thin: int, independence_rate: float, draws: Pointer
) -> None:
    """Fill (draw, coordinate + record) values.

    A sweep makes an independence proposal with the probability `independence_rate`.
    """
    plan, size = chain.plan, len(chain.free)
    _evaluate(chain)
    for draw in range(n_draws):
        emptiness, accepted = 0.0, 0
        for _ in range(thin):
            draw_labels(chain)
            draw_probabilities(chain)
            if len(plan.model.kernels):
                gather_members(chain)
            for b in range(len(plan.blocks)):
                update_block(chain, block_at(at(plan.blocks, b)[0]))
            _evaluate(chain)
            if len(plan.pairs):
                redivide(chain)
            if uniform(chain.random) < independence_rate:
                accepted += independence_step(chain)
            emptiness += chance_of_no_rows(chain)
        kept = at(draws, draw * (size + len(RECORDS)))
        for i in range(size):
            kept[i] = at(chain.free, i)[0]
        kept[size], kept[size + 1] = chain.loglik, chain.logp
        kept[size + 2], kept[size + 3] = emptiness / thin, accepted / thin
