"""Each tool's way to build and solve a sparse MDP. A factor of 1 asks for the average."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import mdpsolver
import numpy as np
import pyomo.environ as pyo
from mdptoolbox import mdp as toolbox
from quantecon.markov import DiscreteDP

import mdpopt
from benchmarks.sparse_models import Arrays

Entry = tuple[str, Callable[[], Any], Callable[[Any], Any]]
"""A name, how to build, and how to get the values from what was built."""

DENSE_PEERS_UP_TO = 1_000
"""pymdptoolbox makes a sparse model dense, and the LP takes minutes beyond this."""


def ours(arrays: Arrays, factor: float) -> Entry:
    criterion = mdpopt.Average() if factor == 1 else mdpopt.Discounted(factor=factor)
    build = partial(
        mdpopt.MDP.from_pairs, *arrays.pairs, arrays.moves, reward=arrays.rewards.ravel()
    )
    return "mdpopt", build, lambda model: mdpopt.solve(model, criterion).values


def quantecon(arrays: Arrays, factor: float, tolerance: float) -> Iterator[Entry]:
    build = partial(DiscreteDP, arrays.rewards.ravel(), arrays.moves, factor, *arrays.pairs)
    for method in ("mpi", "pi") if factor < 1 else ():
        options = {"method": method, "epsilon": tolerance, "max_iter": 10**6}
        yield f"QuantEcon {method}", build, lambda model, options=options: model.solve(**options).v


def _mdpsolver(arrays: Arrays, factor: float, tolerance: float) -> Iterator[Entry]:
    def nested(values: np.ndarray) -> list[Any]:
        flat, actions = values.tolist(), arrays.rewards.shape[1]
        rows = [flat[begin:end] for begin, end in pairwise(arrays.moves.indptr.tolist())]
        return [rows[first : first + actions] for first in range(0, len(rows), actions)]

    def build() -> Any:
        model = mdpsolver.model()
        model.mdp(
            discount=min(factor, 0.9999), rewards=arrays.rewards.tolist(),
            tranMatProbs=nested(arrays.moves.data), tranMatColumns=nested(arrays.moves.indices),
        )  # fmt: skip
        return model

    def solve(model: Any, algorithm: str) -> np.ndarray:
        criterion = "average" if factor == 1 else "discounted"
        model.solve(algorithm=algorithm, tolerance=tolerance, criterion=criterion)
        return np.array(model.getValueVector())

    for algorithm in ("mpi", "vi"):
        yield f"MDPSolver {algorithm}", build, partial(solve, algorithm=algorithm)


def _pymdptoolbox(arrays: Arrays, factor: float, tolerance: float) -> Iterator[Entry]:
    states, actions = arrays.rewards.shape

    def build() -> Any:
        moves = arrays.moves.toarray().reshape(states, actions, states).transpose(1, 0, 2).copy()
        if factor == 1:
            return toolbox.RelativeValueIteration(moves, arrays.rewards, tolerance, 10**6)
        return toolbox.PolicyIteration(moves, arrays.rewards, factor)

    yield "pymdptoolbox", build, lambda model: model.run() or np.array(model.V)


def textbook_lp(arrays: Arrays, factor: float) -> Any:
    """Minimise the sum of the values, or the gain, subject to Bellman's inequalities."""
    moves, (states, actions) = arrays.moves, arrays.rewards.shape
    model = pyo.ConcreteModel()
    model.v, model.gain = pyo.Var(range(states)), pyo.Var()
    chances = moves.data.tolist()
    targets = moves.indices.tolist()
    rewards = arrays.rewards.ravel().tolist()

    def bellman(model: Any, pair: int) -> Any:
        entries = range(moves.indptr[pair], moves.indptr[pair + 1])
        ahead = sum(factor * chances[entry] * model.v[targets[entry]] for entry in entries)
        return model.v[pair // actions] + model.gain >= rewards[pair] + ahead

    model.bellman = pyo.Constraint(range(states * actions), rule=bellman)
    (model.v[0] if factor == 1 else model.gain).fix(0)
    model.objective = pyo.Objective(expr=model.gain if factor == 1 else sum(model.v.values()))
    return model


def _solve_textbook(model: Any) -> np.ndarray:
    pyo.SolverFactory("highs").solve(model)
    return np.array([each.value for each in model.v.values()], dtype=float)


def peers(arrays: Arrays, factor: float, tolerance: float) -> Iterator[Entry]:
    yield from quantecon(arrays, factor, tolerance)
    yield from _mdpsolver(arrays, factor, tolerance)
    if len(arrays.rewards) <= DENSE_PEERS_UP_TO:
        yield from _pymdptoolbox(arrays, factor, tolerance)
        yield "Pyomo LP", partial(textbook_lp, arrays, factor), _solve_textbook
