import brute
import numpy as np
import pytest
from support import SOLVERS

from mdpopt import MDP, Average, Discounted, FiniteHorizon, InfeasibleError, Limit, solve


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("factor", [1, 0.9])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_the_best_of_all_deterministic_policies(solver, factor, seed):
    P, cost, use = brute.random_arrays(seed + 20, 4, 3)
    costs, uses = (
        np.array([brute.averages(P, f, p, factor)[0] for p in brute.all_policies(P)])
        for f in (cost, use)
    )
    bound = uses.min() + 0.2 * np.ptp(uses) + 1e-5
    criterion, per_period = (Average(), 1) if factor == 1 else (Discounted(factor=factor), 0.1)
    mdp = MDP.from_arrays(P, cost=cost, metrics={"use": use})
    result = solve(
        mdp,
        criterion,
        limits=[Limit("use", at_most=bound)],
        start=0,
        deterministic=True,
        solver=solver,
    )
    assert result.status == "optimal"
    assert result.objective * per_period == pytest.approx(costs[uses <= bound].min(), abs=1e-7)
    assert all(len(actions) == 1 for actions in result.policy.values())
    randomised = result.details["randomised_objective"] * per_period
    assert randomised == pytest.approx(brute.best_mixture(costs, [uses], [bound]), abs=1e-7)


def test_limits_that_only_randomising_meets():
    mdp = MDP.from_arrays(np.ones((2, 1, 1)), cost=[[0, 1]])
    limits = [Limit("cost", at_least=0.3), Limit("cost", at_most=0.6)]
    with pytest.raises(InfeasibleError, match="No deterministic policy"):
        solve(mdp, limits=limits, deterministic=True)
    assert solve(mdp, FiniteHorizon(4), limits=limits, deterministic=True).objective == 2
