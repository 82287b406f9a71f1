import json
import os
import subprocess
import sys
import threading

import pytest
from support import example

from mdpopt import MDP, Limit, ModelError, Study, sweep
from mdpopt.maintenance import Impulse

P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]
SHARES = {"share": [-1, 0, 0.2, 1]}
# Renewing at once costs 3 and is down 1/11 of the time; never renewing costs 2 and is always down.
OBJECTIVES = [None, 5, pytest.approx(3 - (0.2 - 1 / 11) / (10 / 11)), 2]


def machine(renewal=33):
    return MDP.from_arrays(P, cost=[[0, 5], [2, renewal]], metrics={"down": [[0, 0], [1, 1]]})


def limited(model):
    return lambda share: Study(model, limits=[Limit("down", at_most=share)], start=0)


def objectives(swept):
    return [run["objective"] for run in swept.runs]


def test_settings_do_not_go_to_the_function():
    swept = sweep(limited(machine()), {"share": [0.2], "method": ["lp", "decomposition"]})
    assert [(run["method"], run["agrees"]) for run in swept.runs] == [
        ("lp", True),
        ("decomposition", True),
    ]


def test_an_exception_in_the_function_is_that_runs_row():
    swept = sweep(lambda n: Study(machine(33 / n)), {"n": [1, 0]})
    assert [run["status"] for run in swept.runs] == ["optimal", "error"]
    assert "{'n': 0}, the function raised ZeroDivisionError" in swept.runs[1]["message"]


def test_resuming_goes_by_the_models_and_not_by_the_function(tmp_path):
    data = {"renewal": 33}

    def build(share):
        return limited(machine(data["renewal"]))(share)

    assert objectives(sweep(build, SHARES, out=tmp_path)) == OBJECTIVES
    again = sweep(limited(machine()), SHARES, out=tmp_path)
    assert (again.resumed, objectives(again)) == (4, OBJECTIVES)
    data["renewal"] = 44
    changed = sweep(build, SHARES, out=tmp_path)
    assert changed.resumed == 0
    assert objectives(changed)[2] == pytest.approx(4 - 2 * (0.2 - 1 / 11) / (10 / 11))


@pytest.mark.slow
def test_a_model_that_holds_a_function_is_never_resumed(tmp_path):
    def build(scale):
        given = {k: v for k, v in vars(example("impulse").model).items() if k[0] != "_"}
        return Study(Impulse(**given | {"user_cost": lambda z: scale * z**-0.05}), start=10)

    swept = [sweep(build, {"scale": [65]}, out=tmp_path) for _ in range(2)]
    assert [(each.resumed, each.runs[0]["status"]) for each in swept] == [(0, "optimal")] * 2


@pytest.mark.slow
def test_a_script_with_no_guard_runs_once_on_two_workers(tmp_path):
    (tmp_path / "helper.py").write_text(f"""
from mdpopt import MDP
RENEWAL = 99
def model():
    return MDP.from_arrays({P}, cost=[[0, 5], [2, RENEWAL]], metrics={{"down": [[0, 0], [1, 1]]}})
""")
    (tmp_path / "script.py").write_text(f"""
import json, helper
from mdpopt import Limit, Study, sweep
print("[")
helper.RENEWAL = 33
build = lambda share: Study(helper.model(), limits=[Limit("down", at_most=share)], start=0)
print(json.dumps([run["objective"] for run in sweep(build, {SHARES}, workers=2).runs]), "]")
""")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert json.loads(done.stdout) == [OBJECTIVES], done.stderr


@pytest.mark.slow
def test_workers_take_a_study_and_tell_of_a_model_that_differs_there():
    assert objectives(sweep(Study(machine()), {"method": ["lp", "pi"]}, workers=2)) == [2, 2]
    swept = sweep(lambda n: Study(machine(os.getpid())), {"n": [1, 2]}, workers=2)
    assert "a worker made another model" in swept.notices[0]


def test_any_object_may_be_varied_under_any_name(tmp_path):
    vary = {"mean": [machine(11), machine(33)], "table": [{(1, 2): 5}], "method": ["lp", "pi"]}
    swept = sweep(lambda mean, table: Study(mean), vary, out=tmp_path)
    assert [run["agrees"] for run in swept.runs] == [True] * 4
    assert swept.to_frame()["mean"].tolist() == pytest.approx([1, 1, 2, 2])
    assert json.loads(json.dumps(swept.to_dict()))["runs"][0]["set"]["table"] == {"(1, 2)": 5}


def test_a_function_that_cannot_travel_says_so():
    lock = threading.Lock()
    with pytest.raises(ModelError, match="cannot be sent to workers"):
        sweep(lambda n: lock and Study(machine(n)), {"n": [1, 2]}, workers=2)


@pytest.mark.slow
def test_a_lambda_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1}
    model = machine()
    with distributed.LocalCluster(**local) as cluster:
        swept = sweep(
            lambda share: Study(model, limits=[Limit("down", at_most=share)], start=0),
            SHARES,
            scheduler=cluster.scheduler_address,
        )
    assert objectives(swept) == OBJECTIVES
