"""Turn measurements into the rows of a Markdown table."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from benchmarks.measuring import Run


class Row(NamedTuple):
    case: str
    target: str
    measured: str
    verdict: str = ""


Rows = Iterator[Row]


def verdict(met: bool, *runs: Run) -> str:
    return "met" if met and all(run.outcome == "ok" for run in runs) else "**missed**"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def seconds(value: float) -> str:
    return f"{value:.3g}" if value >= 0.1 else f"{value:.2g}"


def shown(run: Run) -> str:
    if run.outcome != "ok":
        return f"over {seconds(run.solve)} s" if run.outcome == "time-out" else run.outcome
    return f"{seconds(run.total)} s, {run.megabytes:,.0f} MB"
