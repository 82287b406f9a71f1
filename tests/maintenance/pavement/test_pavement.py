"""The pavement paper's tables 2, 3 and 4, exact figures, and brute force."""

import pytest
from support import action_of, example, printed
from twins import random_road

from mdpopt import (
    Average,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    compare,
    evaluate,
    save,
    solve,
)
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.maintenance.assets import actions
from mdpopt.maintenance.pavement.rules import Zones
from mdpopt.maintenance.pavement.simulation import evaluate_rule

TOO_SMALL_FOR_STATES = 1e-9
CRITERIA = [Discounted(factor=0.9), Average(), FiniteHorizon(5, rate=0.1)]


@pytest.mark.parametrize(
    ("sections", "paper", "exact"),
    [
        (3, [96.26, 89.19, 89.65], ["96.453359", "88.881874", "90.245256"]),
        (4, [129.8, 119.1, 120.0], ["129.292827", "119.079676", "120.094398"]),
        (5, [161.2, 147.8, 149.3], ["161.410619", "148.026640", "149.678699"]),
        (6, [193.6, 177.6, 179.0], ["193.722227", "177.881050", "179.459606"]),
    ],
)
def test_tables_2_and_3(sections, paper, exact):
    comparison = compare(example("pavement", sections=sections, policies=None))
    worst_only, rule = comparison.policies
    found = [worst_only["objective"], comparison.optimal.objective, rule["objective"]]
    assert found == list(map(printed, exact))
    assert found == pytest.approx(paper, rel=0.007)
    assert (comparison.optimal.method, rule["parameters"]) == ("lp", {"reach": 1, "trigger": 2})


# The paper prints three repairs for 3321, where both the optimum and its rule make two.
TABLE_4 = (
    "3333:2222 3332:2222 3331:2220 3322:2200 3321:2200 3311:2200 3232:2222 3231:2220 3222:2200 "
    "3211:2200 3212:2002 3221:2200 3131:2020 3121:2000 3111:2000 2222:0000 2221:0000 2211:0000 "
    "2121:0000 2111:0000 1111:0000"
)


def test_table_4_up_to_mirror_images():
    study = example("pavement", sections=4)
    for result in (study.solve(), study.evaluate("uniform rule")):
        for row in TABLE_4.split():
            state, action = row.split(":")
            found = action_of(result, ",".join(state)).replace(",", "")
            mirrors = [[(k - i) % 4 for i in range(4)] for k in range(4)]
            same = [m for m in mirrors if "".join(state[i] for i in m) == state]
            assert action in [found, *("".join(found[i] for i in m) for m in same)], state


@pytest.mark.parametrize(
    ("keys", "optimum"),
    [
        ({"sections": 8}, "236.972190"),
        ({"sections": 12}, "355.357576"),
        ({"layout": "line"}, "181.558035"),
        ({"risk_limit": 0.15}, "227.707826"),
        ({"max_zone_length": 3}, "161.303550"),
    ],
)
def test_further_exact_optima(keys, optimum):
    result = example("pavement", **keys).solve()
    assert (result.status, result.objective) == ("optimal", printed(optimum))


@pytest.mark.slow
def test_14_sections_exactly():
    result = example("pavement", sections=14).solve(max_memory=4)
    assert result.status == "optimal"
    assert result.objective / 14 == pytest.approx(355.357576 / 12, rel=1e-4)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 15))]
)
@pytest.mark.slow
def test_bound_then_brute_force_then_every_policy(seed, monkeypatch):
    road, flat, start = random_road(seed)
    criterion = CRITERIA[seed // 2 % 3]
    best = solve(flat, criterion, start=start, method="pi").objective
    assert solve(road, criterion, method="lp").objective == pytest.approx(best)

    long_way = solve(road, criterion, max_memory=TOO_SMALL_FOR_STATES)
    problem = Problem(road, criterion)
    assert long_way.status == "feasible"
    assert long_way.certificate.lower <= best * (1 + 1e-9)
    exact = evaluate_rule(problem, long_way.function, 0)
    assert exact.violations == ()
    # A discounted policy that changes by period can only be simulated.
    assert exact.objective >= best * (1 - 1e-9) - 4 * (exact.standard_error or 0)
    noise = 5 * long_way.standard_error + 1e-5 * best
    assert long_way.objective == pytest.approx(exact.objective, abs=noise)
    rule = Zones().evaluate(problem, Settings())
    assert rule.violations or rule.objective >= best * (1 - 1e-9)

    monkeypatch.setattr(actions, "LISTED_PAIRS", 0)
    monkeypatch.setattr("mdpopt.chains.chain.DENSE_KERNEL_ENTRIES", 0)
    assert solve(random_road(seed)[0], criterion, method="pi").objective == pytest.approx(best)


@pytest.mark.parametrize("sections", [100, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_long_road_is_within_half_a_percent_and_beats_the_rule(sections, tmp_path):
    study = example("pavement-100", sections=sections)
    result, rule = study.solve(), study.evaluate("uniform rule")
    assert (result.status, result.policy) == ("feasible", None)
    assert result.certificate.lower / sections == pytest.approx(29.56, abs=0.01)
    assert result.certificate.gap < 0.005
    assert result.objective < rule.objective - 3 * rule.standard_error
    save(result, tmp_path)
    for stored in ("policy.csv", "result.json"):
        assert study.evaluate(tmp_path / stored).objective == pytest.approx(result.objective)


@pytest.mark.parametrize("sections", [6, 100])
def test_a_risk_limit_below_a_new_roads(sections):
    with pytest.raises(InfeasibleError, match=r"least that can be met is 0\.0445"):
        example("pavement", sections=sections, risk_limit=0.04).solve()


@pytest.mark.parametrize("stored", ["policy.csv", "result.json"])
@pytest.mark.slow
def test_the_rule_pays_for_its_own_zones_when_read_back(stored, tmp_path):
    study = example("pavement", max_zone_length=3, risk_limit=0.12, policies__1__reach=0)
    rule = study.evaluate("uniform rule")
    assert rule.violations == ()
    assert rule.to_dict()["zones"]["3,3,1,1,1,1"] == {"2,2,0,0,0,0": ((1, 1), (2, 2))}
    save(rule, tmp_path)
    assert study.evaluate(tmp_path / stored).objective == pytest.approx(rule.objective)
    merged = evaluate(study.model, study.criterion, dict(rule.policy))
    assert merged.objective < rule.objective - 1


def test_a_zone_bridges_a_sound_section():
    result = example("pavement", max_zone_length=3).solve(method="pi")
    assert action_of(result, "3,1,3,1,1,1") == "2,1,2,0,0,0"
    assert action_of(result, "1,3,1,1,1,3") == "1,2,0,0,0,2"
