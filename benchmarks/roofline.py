"""One iteration on the brain's last level, beside this machine's arithmetic and bandwidth.

The operations and bytes are counted from the kernels' formulas. A multiply-add counts as two, and
bytes are those of whole arrays, each time that a pass reads or writes one.
"""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from common import print_header, print_row, timed
from speed import brain

from napari_laglddmm import iterate, read_image
from napari_laglddmm.numerics.compiled.control import Variable, filled, steps
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import Index, Lanes, summed
from napari_laglddmm.numerics.compiled.threads import run_tasks, thread_count
from napari_laglddmm.numerics.compiled.vectors import add_scaled
from napari_laglddmm.numerics.objective import Objective

CHAINS, ROUNDS = 12, 10**7


@vector_kernel
def multiply_add(factors: Memory, rounds: Index) -> tuple[Lanes, Lanes]:
    """Keep the processor's pipelines full. Also return the count of lanes."""
    chains = [Variable(filled(number)) for number in range(CHAINS)]
    for _ in steps(0, rounds):
        for chain in chains:
            chain.value = chain.value * factors[0] + factors[1]
    return summed(chain.value for chain in chains).folded(), filled(1).folded()


def peaks() -> tuple[float, float]:
    """Return the operations and the bytes a second, on all threads."""
    task, (a, b, out) = (
        partial(multiply_add, np.full(2, 0.5, "f4"), ROUNDS),
        np.ones((3, 2**26), "f4"),
    )
    operations = 2 * task()[1] * CHAINS * ROUNDS * thread_count()
    arithmetic = min(timed(partial(run_tasks, [task] * thread_count()))[1] for _ in range(9))
    streaming = min(timed(partial(add_scaled, a, 2.0, b, out))[1] for _ in range(9))
    return operations / arithmetic, 3 * a.nbytes / streaming


def last_level() -> tuple[Any, float]:
    """Return its objective, and the median time of the iterations that take as many time steps."""
    objectives, evaluate, times = [], Objective.__call__, []

    def noted(objective: Objective, x: Any) -> Any:
        objectives[:] = [objective]
        return evaluate(objective, x)

    Objective.__call__ = noted
    for _ in range(3):
        *_, result = iterate(*map(read_image, brain()))
        records = [each for each in result.history[:-1] if each.level == result.level]
        alike = [each for each in records if each.time_steps == objectives[0].steps]
        times += [later.seconds - earlier.seconds for earlier, later in pairwise(alike)]
    return objectives[0], float(np.median(times))


def passes(objective: Any) -> dict[str, tuple[int, float, float]]:
    """Return each pass's count of items, and the operations and the bytes for one."""
    cells, nodes = objective.transport.sampler._support.size, len(objective.transport.traced)
    unknowns, steps = math.prod(objective.basis.shape), objective.steps
    return {
        "Tracing and the Jacobian": (nodes, 4 * steps * 100 + 25, 60),
        "Sampling the template": (cells, 280, 25),
        "Local correlation and its gradient": (cells, 125, 36),
        "Forces onto the lattice": (cells, 36, 21),
        "The reverse sweep": (nodes, max(2 * steps, 4) * 230, 36),
        "Two cosine transforms": (unknowns, 5 * math.log2(unknowns / 3), 48),
        "L-BFGS, the penalties and changes of layout": (unknowns, 80, 230),
    }


if __name__ == "__main__":
    (objective, seconds), (arithmetic, bandwidth) = last_level(), peaks()
    print_header("Pass", "Items", "Million operations", "MB")
    totals = np.zeros(2)
    for name, (count, *each) in passes(objective).items():
        totals += (own := count * np.array(each))
        print_row([name, f"{count:,}", *(f"{part / 1e6:.0f}" for part in own)])
    print_row(["In all", "", *(f"{part / 1e6:.0f}" for part in totals)])
    shares = totals / seconds / (arithmetic, bandwidth)
    print(f"\nTime steps: {objective.steps}. An iteration takes {1e3 * seconds:.0f} ms.")
    print(f"That is {shares[0]:.0%} of {arithmetic / 1e9:.0f} billion operations a second,")
    print(f"and {shares[1]:.0%} of {bandwidth / 1e9:.0f} GB a second.")
