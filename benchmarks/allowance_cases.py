"""Whether a large solve keeps to its time limit and its memory, and stops for Ctrl-C."""

import re
import signal
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mdpopt
from benchmarks.allowance_models import SHAPES
from benchmarks.measuring import Run, measure
from benchmarks.reporting import Row, Rows, table, verdict

CRITERIA = ("discounted", "average", "total")
LONG_ENOUGH = 12
"""Seconds in which a solve comes to each of its long steps."""
LIBRARIES = 0.2
"""The GB that the program itself may take."""


class Case(NamedTuple):
    name: str
    limited: Run
    longer: Run
    """Its answer is the longest wait for a signal."""
    memory: list[tuple[float, Run]]
    """Each allowance in GB, and the run within it."""

    @property
    def fullest(self) -> tuple[float, float]:
        """The GB allowed and taken, where the most was taken for what was allowed."""
        pairs = [(allowed, run.megabytes / 1000) for allowed, run in self.memory]
        return max(pairs, key=lambda pair: pair[1] / pair[0])


def _builder(shape: str, states: int, criterion: str) -> Callable[[], tuple[Any, Any]]:
    arrays = SHAPES[shape](states)
    rewards, asked = arrays.rewards.ravel(), mdpopt.Discounted(factor=0.999)
    if criterion == "average":
        asked = mdpopt.Average()
    elif criterion == "total":
        last = len(arrays.rewards) - 1 if shape in ("ageing", "stages") else 0
        rewards, asked = -np.abs(rewards) - 0.01, mdpopt.Total(until=[last])
    return lambda: (mdpopt.MDP.from_pairs(*arrays.pairs, arrays.moves, reward=rewards), asked)


def _solve(built: tuple[Any, Any], time_limit: float, max_memory: float = 8) -> float | None:
    """The GB that it asks for, if it is refused."""
    try:
        mdpopt.solve(*built, time_limit=time_limit, max_memory=max_memory)
    except mdpopt.TooLargeError as error:
        return float(re.findall(r"about (\S+) GB", str(error))[0])
    except mdpopt.SolverError as error:
        if "time limit" not in str(error):
            raise
    return None


def _longest_wait(built: tuple[Any, Any]) -> float:
    """Python answers a timer at the same moments as it would answer Ctrl-C."""
    times = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: times.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    _solve(built, LONG_ENOUGH)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return float(np.diff([*times, time.perf_counter()]).max())


def _with_least_memory(build: Callable[[], tuple[Any, Any]]) -> Iterator[tuple[float, Run]]:
    """Allow just what each refusal asks for, until there is none."""
    allowed = measure(build, partial(_solve, time_limit=LONG_ENOUGH, max_memory=1e-9)).answer
    while allowed:
        run = measure(build, partial(_solve, time_limit=LONG_ENOUGH, max_memory=allowed))
        yield allowed, run
        allowed = run.answer


def run_cases(states: int) -> Iterator[Case]:
    for shape in SHAPES:
        for criterion in CRITERIA:
            _solve(_builder(shape, 12_000, criterion)(), 2)  # compile before any process is forked
            build = _builder(shape, states, criterion)
            limited = measure(build, partial(_solve, time_limit=1))
            longer, memory = measure(build, _longest_wait), list(_with_least_memory(build))
            case = Case(f"{shape}, {criterion}", limited, longer, memory)
            print(" | ".join(_row(case)), file=sys.stderr)
            yield case


def _row(case: Case) -> list[str]:
    times = (case.limited.solve, case.longer.solve, case.longer.answer or 0)
    return [case.name, *(f"{each:.1f}" for each in times), *(f"{x:.2f}" for x in case.fullest)]


def headline(cases: list[Case], states: int) -> Rows:
    which = f"{len(cases)} cases of {states:,} states"
    short, long = [case.limited for case in cases], [case.longer for case in cases]
    for limit, runs in ((1, short), (LONG_ENOUGH, long)):
        worst = max(run.solve for run in runs)
        yield Row(
            f"`time_limit={limit}`, {which}",
            f"Ends within {limit + 3} s",
            f"At worst {worst:.1f} s",
            verdict(worst <= limit + 3, *runs),
        )
    wait = max(run.answer or 0 for run in long)
    yield Row(
        f"Ctrl-C, {which}", "Heeded within 2 s", f"At worst {wait:.1f} s", verdict(wait <= 2, *long)
    )
    allowed, taken = max((case.fullest for case in cases), key=lambda pair: pair[1] - pair[0])
    yield Row(
        f"The least `max_memory` that is accepted, {which}",
        f"Is kept, but for the program's own {LIBRARIES} GB",
        f"At worst {taken:.2f} GB taken of {allowed:.2f}",
        verdict(taken <= allowed + LIBRARIES, *(run for case in cases for _, run in case.memory)),
    )


def details(cases: list[Case]) -> str:
    seconds = ["Seconds, limit 1", f"Seconds, limit {LONG_ENOUGH}", "Longest wait for Ctrl-C"]
    return table(["Model", *seconds, "GB allowed", "GB taken"], map(_row, cases))
