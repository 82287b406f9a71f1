"""A coupled model under limits on time and memory. The clock is fake, and counts work."""

import re

import pytest

from benchmarks.coupled_models import unlike_parts
from mdpopt import (
    Average,
    Coupled,
    Discounted,
    FiniteHorizon,
    Resource,
    SolverError,
    Study,
    TooLargeError,
)


def machines(count, criterion):
    return Study(Coupled(unlike_parts(count, 2), [Resource("crew", at_most=1)]), criterion)


@pytest.fixture(autouse=True)
def fewer_runs(monkeypatch):
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.MOST_STEPS", 20_000)
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.LONG_RUN", 90)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lp", "decomposition"])
@pytest.mark.parametrize(
    "criterion", [Average(), Discounted(factor=0.8), FiniteHorizon(6)], ids=repr
)
def test_a_time_limit_gives_honest_bounds_wherever_it_falls(criterion, method, clock, monkeypatch):
    study, answers = machines(5, criterion), 0
    optimum = study.solve().objective
    monkeypatch.setattr("mdpopt.solving.route.product_is_small", lambda *_: False)
    clock.tick = 0.0005
    for limit in (0.001 * 3**power for power in range(10)):
        began = clock.time
        try:
            result = study.solve(method=method, time_limit=limit)
        except SolverError as error:
            assert "time limit" in str(error)
        else:
            answers += 1
            assert result.certificate.lower <= optimum
            assert result.objective > optimum - 6 * result.standard_error
            assert max(result.use["crew"]["most"]) <= 1
        assert clock.time - began <= limit + max(3, limit / 10)
    assert answers > 3


def test_joint_states_that_do_not_fit_get_a_bound_instead():
    result = machines(9, FiniteHorizon(4)).solve(max_memory=0.25)
    assert result.status == "feasible" and result.certificate.lower <= result.objective


@pytest.mark.slow
def test_the_memory_that_an_error_asks_for_is_enough():
    study = machines(300, FiniteHorizon(20))
    with pytest.raises(TooLargeError) as refused:
        study.build_lp(max_memory=0.01)
    asked = float(re.search(r"about (\S+) GB", str(refused.value))[1])
    assert study.build_lp(max_memory=asked).model.nvariables() == 300 * 10 * 20
