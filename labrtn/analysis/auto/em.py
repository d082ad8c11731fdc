"""One step of Baum-Welch: expectation over all paths, then the parameters that suit it best."""

from typing import NamedTuple

import numpy as np

from labrtn.analysis.auto.chain import Levels, Traps
from labrtn.analysis.auto.kernels import expect
from labrtn.analysis.results import Floats


class Step(NamedTuple):
    cost: float  # under the parameters given
    moves: Floats  # expected counts from sample to sample
    expected: Floats  # the level in each cell
    amplitudes: Floats
    offset: float  # by which the means lie above the levels
    squares: float  # of the errors, in their variances, under the new amplitudes and offset


def em_step(chain: Traps | Levels, mean: Floats, variance: Floats, span: Floats, grid: int = 1) -> Step:
    """`span` is each cell's length in samples, and the chain moves once in `grid` of them."""
    transition = np.exp(chain.log_moves(grid))
    expected, moves, moments = np.empty(len(mean)), np.zeros(transition.shape), np.zeros((len(transition), 3))
    cost = expect(mean, variance, span / grid, chain.levels, transition, expected, moves, moments)
    weight, total, squares = moments.T
    moves = np.maximum(moves + np.diag((grid - 1) * moves.sum(axis=1)), 0.0)
    design = np.column_stack((np.ones(len(weight)), chain.design))
    normal = (design.T * weight) @ design
    shift = np.linalg.solve(normal + 1e-9 * (1 + weight.sum()) * np.eye(len(normal)), total @ design)
    left = max(float(squares.sum() - total @ design @ shift), 0.0)
    return Step(cost, moves, expected, chain.amplitudes + shift[1:], shift[0], left)
