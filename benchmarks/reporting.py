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


QUANTITIES = {
    "Storm": "Speed against Storm",
    "Ahead of QuantEcon": "Speed against QuantEcon",
    "Sparse MDPs": "Speed against the best peer",
    "Memory at a million": "Memory as a multiple of QuantEcon's",
    "own copy": "Memory as a multiple of that copy",
    "a second time": "Time, and that of the same command run again",
    "no solver named": "Time as a multiple of that with no solver named",
    "nominal solve": "Time as a multiple of the nominal solve",
    "sparse LU": "Time as a number of sparse LU factorisations",
    "HiGHS on the plain LP": "Speed against HiGHS on the plain LP",
    "faster than QuantEcon": "Speed against QuantEcon on the flat model",
    "the full LP": "Time and relative error against the full LP",
    "QuantEcon's flat 20": "Time as a multiple of QuantEcon's on the flat group of 20",
    "importing Pyomo": "Time as a multiple of importing Pyomo and SciPy",
    "Pyomo's default route": "Speed against Pyomo's default route",
    "read_csv": "Time as a multiple of `pandas.read_csv`, and growth from a million rows",
    "the functions themselves": "Time as a multiple of the bare functions and a dict lookup",
    "random.choices": "Time as a multiple of a Python loop with `random.choices`",
    "NumPy's time": "Time and memory, beside NumPy written for that model",
    " arms": "Share of the proven bound that the policy earns",
    "plain knapsack": "Simulated cost above the LP's bound",
    "markovianbandit": "Time, beside markovianbandit-pkg",
    "proven gap": "Gap to the proven bound, and time",
    "Lookahead": "Cost above the exact optimum",
    "Maryland at": "Gap to the proven bound",
    "slabs": "Gap to the proven bound",
    "decks with": "Gap to the proven bound",
    "max_memory": "Memory",
}
"""What a row's figure is, by a phrase in its case or target. Any other row gives a time."""


def for_the_terminal(rows: Iterable[Row]) -> str:
    return table(["Case", "Target", "Measured", ""], rows)


def for_the_manual(rows: Iterable[Row]) -> str:
    """Without the targets, which are also what says against whom a ratio was taken."""

    def quantity(row: Row) -> str:
        words = f"{row.case} {row.target}"
        return next((text for phrase, text in QUANTITIES.items() if phrase in words), "Time")

    lines = ([row.case, quantity(row), row.measured] for row in rows)
    return table(["Case", "Quantity", "Measured"], lines)


def seconds(value: float) -> str:
    return f"{value:.3g}" if value >= 0.1 else f"{value:.2g}"


def shown(run: Run) -> str:
    if run.outcome != "ok":
        return f"over {seconds(run.solve)} s" if run.outcome == "time-out" else run.outcome
    return f"{seconds(run.total)} s, {run.megabytes:,.0f} MB"
