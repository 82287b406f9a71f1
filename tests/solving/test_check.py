"""A solver that lies must cause an error, never a result."""

from dataclasses import replace

import numpy as np
import pytest
from support import example

from mdpopt import SolverError
from mdpopt.lp.highs import Highs

RISK = [{"metric": "risk", "at_most": 0.0005}]


@pytest.fixture
def solver_that_maximises(monkeypatch):
    honest = Highs.solve

    def lying(self, program, attempt=0, basis=None):
        return honest(self, replace(program, cost=np.abs(program.cost).max() - program.cost))

    monkeypatch.setattr(Highs, "solve", lying)


@pytest.mark.parametrize("limits", [[], RISK])
@pytest.mark.parametrize("criterion", ["average", "discounted"])
def test_a_wrong_optimum_fails_the_check(solver_that_maximises, criterion, limits):
    with pytest.raises(SolverError, match="highs"):
        example("bridge", objective__criterion=criterion, limits=limits).solve(method="lp")


def test_the_lp_does_not_lean_on_policy_iteration(monkeypatch):
    from mdpopt.decomposition.rule_generation import LinearOracle
    from mdpopt.lp.solver import Solver

    monkeypatch.setattr("mdpopt.unconstrained.optimiser.Optimiser.__call__", pytest.fail)
    monkeypatch.setattr("mdpopt.chains.chain.TableChain.values", pytest.fail)
    problem = example("group", facilities=8).problem
    optimum = LinearOracle(problem, Solver(), by_rules=True)(problem.linear_cost())
    assert optimum.objective == pytest.approx(1915.099188 * 8 / 20)


def test_a_solver_stopped_early_is_an_error():
    with pytest.raises(SolverError, match="iteration limit"):
        options = {"simplex_iteration_limit": 1, "solver": "simplex", "presolve": "off"}
        example("group", facilities=8).solve(solver_options=options)
