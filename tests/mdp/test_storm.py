"""PRISM models through stormpy, against answers worked out by hand and Storm's own."""

import pytest

from mdpopt import MDP, Average, Limit, ModelError, Total, solve

stormpy = pytest.importorskip("stormpy")

SENDER = """mdp
module sender
  s : [0..2] init 0;
  [safe] s=0 -> 0.25 : (s'=1) + 0.75 : (s'=0);
  [bold] s=0 -> 0.75 : (s'=1) + 0.25 : (s'=2);
  [] s>0 -> true;
endmodule
label "sent" = s=1;
label "lost" = s=2;
rewards "time" s=0 : 1; endrewards
rewards "power" [bold] true : 8; [safe] true : 1; endrewards
"""
QUEUE = """ctmc
module queue
  n : [0..2] init 0;
  [arrive] n<2 -> 1 : (n'=n+1);
  [serve] n>0 -> 2 : (n'=n-1);
endmodule
label "full" = n=2;
rewards "waiting" true : n; endrewards
rewards "served" [serve] true : 1; endrewards
"""


@pytest.fixture
def built(tmp_path):
    def build(text):
        (path := tmp_path / "model.prism").write_text(text)
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
        options = stormpy.BuilderOptions(build_full=True)
        options.set_build_choice_labels(True)
        return stormpy.build_model(program, options=options)

    return build


def test_a_reward_model_with_a_limit_on_another(built):
    mdp = MDP.from_storm(built(SENDER), cost="time")
    assert (mdp.metrics, sorted(mdp.actions(0))) == (("cost", "power"), ["bold", "safe"])
    assert solve(mdp, Total()).objective == 1
    assert solve(mdp, Total(until=mdp.labels["sent"])).objective == 4
    assert solve(mdp, Total(), limits=[Limit("power", at_most=6)]).objective == pytest.approx(2.5)


def test_a_label_gives_the_chance_of_reaching_it(built):
    least, most = (MDP.from_storm(built(SENDER), **{key: "sent"}) for key in ("cost", "reward"))
    assert (solve(least, Total()).objective, solve(most, Total()).objective) == (0.75, 1)


def test_a_chain_in_continuous_time(built):
    waiting, served = (MDP.from_storm(built(QUEUE), cost=name) for name in ("waiting", "served"))
    assert solve(waiting, Average()).objective == pytest.approx(4 / 7)
    assert solve(served, Average()).objective == pytest.approx(6 / 7)
    assert solve(served, Total(until=served.labels["full"])).objective == pytest.approx(2)


@pytest.mark.parametrize(
    ("file", "name", "goal"),
    [("prism_dtmc_die", "coin_flips", "done"), ("prism_mdp_coin_2_2", "steps", "finished")],
)
def test_storm_agrees(file, name, goal):
    from stormpy.examples import files

    program = stormpy.parse_prism_program(getattr(files, file))
    model = stormpy.build_model(program)
    (query,) = stormpy.parse_properties(f'R{{"{name}"}}min=? [F "{goal}"]', program)
    mdp = MDP.from_storm(model, cost=name)
    result = solve(mdp, Total(until=mdp.labels[goal]))
    assert result.objective == pytest.approx(
        stormpy.model_checking(model, query).get_value(0), 1e-4
    )


def test_wrong_arguments(built):
    with pytest.raises(ModelError, match=r"'tiem'.*'power', 'time'"):
        MDP.from_storm(built(SENDER), cost="tiem")
    with pytest.raises(ModelError, match="Expected a sparse model"):
        MDP.from_storm("model.prism", cost="time")


@pytest.mark.parametrize("model", [SENDER + 'label "safe" = s!=2;', QUEUE + 'label "safe" = n<2;'])
def test_a_label_that_the_start_holds(built, model):
    mdp = MDP.from_storm(built(model), reward="safe")
    assert (solve(mdp, Total()).objective, mdp.added_states) == (pytest.approx(1), 1)


def test_notices_say_where_storm_reads_otherwise(built):
    def told(mdp, criterion, **asked):
        return " ".join(solve(mdp, criterion, **asked).notices)

    both = MDP.from_storm(built(SENDER + 'label "time" = s=1;'), cost="time")
    assert "both a reward model and a label" in told(both, Total())
    several = MDP.from_storm(built(SENDER.replace(" init 0", "") + "init s<2 endinit"), cost="time")
    assert "2 initial states" in told(several, Total())
    assert told(several, Total(), start=0) == ""
    most = MDP.from_storm(built(SENDER), reward="time")
    assert "infinite" in told(most, Total(until=most.labels["sent"]))
    assert told(most, Total(until=most.labels["sent"] + most.labels["lost"])) == ""
    chance = MDP.from_storm(built(SENDER), reward="sent")
    assert "Storm gives 1" in told(chance, Total(), start=chance.labels["sent"][0])
