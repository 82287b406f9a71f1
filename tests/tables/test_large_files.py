"""A large file's labels may be read as integers. That must never change what it says."""

import numpy as np
import pandas as pd
import pytest

from mdpopt import MDP, ModelError
from mdpopt.tables import packed, text
from mdpopt.tables.coding import coded_numbers, positions

HEADER = "state,action,next_state,probability,cost"
ODD_LABELS = ["01", "+1", "-0", "-1", "1.0", "1e2", '"0"1', " 01", "1 ", "TRUE", "9" * 20, ""]


@pytest.fixture
def read_both_ways(tmp_path, monkeypatch):
    def outcome(path):
        try:
            model = MDP.from_table(path)
        except ModelError as error:
            return str(error)
        pairs = model.pairs
        return (
            model.state_labels(np.arange(model.n_states)),
            model.action_labels(pairs.states, pairs.actions),
            pairs.successors.toarray().tolist(),
            model._pair_means["cost"].tolist(),
        )

    def read(lines, newline="\n", end=""):
        path = tmp_path / "table.csv"
        path.write_text(newline.join([HEADER, *lines]) + end, newline="")
        with monkeypatch.context() as patch:
            patch.setattr(packed, "PACKED_FROM_BYTES", 0)
            patch.setattr(packed, "CHUNK_BYTES", 37)
            patch.setattr(text, "SAMPLE_BYTES", 80)
            large = outcome(path)
        assert large == outcome(path)
        return large

    return read


def ring(labels):
    return [f"{a},0,{b},1,1e-05" for a, b in zip(labels, [*labels[1:], labels[0]], strict=True)]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("odd", ODD_LABELS)
def test_a_label_that_only_looks_like_another_stays_apart(odd, newline, read_both_ways):
    for place in range(20, 24):
        labels = [*range(place), odd, *range(place, 40), 100]
        found = read_both_ways(ring(labels), newline)
        if odd not in ("", "1 "):
            assert found[0] == [str(label).strip().replace('"', "") for label in labels]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["20,1,20,1,1,5"], "line 22: the row has more cells"),
        (["20,1,20,1,1,5", "20,2,20,1"], "line 22: the row has more cells"),
        (["20,1,20,1"], "line 22: state '20', action '1': cost is empty"),
        (["20,1,77,1,1"], "line 22: state '20', action '1' leads to '77'"),
        (["20,1,-3,1,1"], "leads to '-3'"),
        (["20,1,3,0.5,1"], "line 22: state '20', action '1': the probabilities sum to 0.5"),
    ],
)
def test_a_bad_row_among_whole_numbers_is_named(lines, words, read_both_ways):
    good = ring(range(40))
    assert words in read_both_ways([*good[:20], *lines, *good[20:]], end="\n")


@pytest.mark.parametrize("seed", range(20))
def test_damaged_files_read_the_same_either_way(seed, read_both_ways):
    rng = np.random.default_rng(seed)
    lines = ring(rng.permutation(60)[:30].tolist())
    assert not isinstance(read_both_ways(lines), str)
    for _ in range(8):
        row, changed = rng.integers(30), lines.copy()
        place = rng.integers(len(lines[row]) + 1)
        changed[row] = lines[row][:place] + rng.choice([*"0+-, .\t\n"]) + lines[row][place:]
        read_both_ways(changed, end=rng.choice(["", "\n", "\n\n"]))


def test_plain_integers_take_the_quick_route(read_both_ways, monkeypatch):
    monkeypatch.setattr(packed, "unpacked", lambda _: pytest.fail("read as bytes"))
    assert read_both_ways(ring(range(40)))[0] == list(map(str, range(40)))


@pytest.mark.parametrize("repeats", [1, 5])
@pytest.mark.parametrize("scale", [1, -1, 10**12])
def test_coding_agrees_with_pandas(scale, repeats):
    numbers = scale * np.random.default_rng(0).integers(30, size=200).repeat(repeats)
    codes, distinct = coded_numbers(numbers)
    assert codes.tolist() == pd.factorize(numbers)[0].tolist()
    assert positions(numbers, distinct[:9]).tolist() == np.where(codes < 9, codes, -1).tolist()
