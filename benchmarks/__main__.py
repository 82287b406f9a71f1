"""Run mdpopt beside its peers, and write the tables in docs/benchmark-details.md. Linux only."""

import argparse
import itertools
import os
import platform
import re
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    allowance_cases,
    coupled_cases,
    fitting_cases,
    fleet_cases,
    huge_cases,
    limit_cases,
    risk_cases,
    sparse_cases,
)
from benchmarks import maintenance_cases as papers
from benchmarks import overhead_cases as overhead
from benchmarks.reporting import Row, for_the_manual, for_the_terminal, table

DOCS = Path(__file__).parent.parent / "docs"
PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "pyomo",
    "highspy",
    "stormpy",
    "quantecon",
    "mdpsolver",
    "pymdptoolbox",
)


def _machine() -> str:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or ["unknown"]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    hardware = f"{os.cpu_count()} cores ({processor[0]}), {memory:.0f} GiB"
    return f"{hardware}; Python {platform.python_version()}, {packages}"


def _agreement() -> int:
    """mdpopt's answer must be proven, and some peer must reach it in each discounted case."""
    cases = list(sparse_cases.run_cases([300, 12_000]))
    wrong = [
        case
        for case in cases
        if case.ours.outcome != "ok" or (case.factor < 1 and case.best[1].outcome == "failed")
    ]
    print(f"{len(cases) - len(wrong)} of {len(cases)} cases agree.")
    return int(bool(wrong))


Measured = tuple[list[Row], list[str]]
"""The rows with their targets, and any longer tables."""


def _public() -> Measured:
    from benchmarks import public_cases  # stormpy is not built for every machine

    if not (cases := list(public_cases.run_cases())):
        return [], []
    public_cases.plot(cases, DOCS / "plots" / "benchmark-storm.png")
    words = "The seconds to solve each case follow. A number as the criterion is a discount factor."
    return list(public_cases.headline(cases)), [words, public_cases.details(cases)]


def _sparse() -> Measured:
    cases = list(sparse_cases.run_cases([100, 300, 1_000, 10_000, 100_000, 1_000_000]))
    words = (
        "Each case gives the seconds to build + the seconds to solve, and the peak memory. "
        "The ratio is the best peer's time to solve over mdpopt's."
    )
    return list(sparse_cases.headline(cases)), [words, sparse_cases.details(cases)]


def _limits() -> Measured:
    cases = limit_cases
    return [*cases.tandem_queues(), *cases.small_tables(), *cases.several_gains()], []


def _papers() -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        rows = itertools.chain(
            papers.group(), papers.pavement(), papers.impulse(),
            papers.portfolio(scratch), overhead.start_up(), overhead.first_solves(scratch),
            overhead.hand_over(), overhead.reading(scratch), overhead.exploring(),
            overhead.simulating(), overhead.sweep(),
        )  # fmt: skip
        return list(rows), []


def _huge() -> Measured:
    return [*huge_cases.groups(), *huge_cases.lookahead(), *huge_cases.roads()], []


def _coupled() -> Measured:
    cases = coupled_cases
    rows = [*cases.exact(), *cases.bandits(), *cases.machines(), *cases.growth(), *cases.indices()]
    return rows, []


def _fleets() -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        rows = [*fleet_cases.gaps(), *fleet_cases.agency(), *fleet_cases.national(Path(folder))]
    steps = ["Slabs", "A priced knapsack", "And the tuned lookahead", "And cuts"]
    words = "This is how far the simulated cost is above the bound, as each step is added."
    return rows, [words, table(steps, fleet_cases.gains())]


def _fitting() -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        return list(fitting_cases.rows(Path(folder))), []


def _allowances(states: int = 1_000_000) -> Measured:
    cases = list(allowance_cases.run_cases(states))
    return list(allowance_cases.headline(cases, states)), [allowance_cases.details(cases)]


SECTIONS = {
    "public": ("Public models", _public),
    "sparse": ("Sparse MDPs", _sparse),
    "limits": ("Limits and small tables", _limits),
    "risk": ("Risk and uncertain probabilities", lambda: (list(risk_cases.rows()), [])),
    "papers": ("The papers' models, and overheads", _papers),
    "huge": ("Huge groups and long roads", _huge),
    "coupled": ("Coupled models", _coupled),
    "fleets": ("Fleets and inventories", _fleets),
    "fitting": ("Fitting", _fitting),
    "allowances": ("Time limits, memory and Ctrl-C", _allowances),
}


def _rewrite(page: Path, title: str, parts: list[str]) -> None:
    before, heading, rest = page.read_text(encoding="utf-8").partition(f"\n## {title}\n")
    heading = heading or f"\n## {title}\n"  # a new section goes last
    after, body = "".join(rest.partition("\n## ")[1:]), "\n\n".join(parts)
    page.write_text(f"{before}{heading}\n{body}\n{after}", encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="check agreement on small models only")
    parser.add_argument("--only", choices=SECTIONS, help="measure one section of the page")
    options = parser.parse_args()
    if options.quick:
        return _agreement()
    for title, measured in [SECTIONS[options.only]] if options.only else SECTIONS.values():
        began, (rows, details) = time.monotonic(), measured()
        if not rows:
            print(f"{title}: the data is not here, so that section stays as it is.")
            continue
        took = f"Measured in {(time.monotonic() - began) / 60:.0f} min on {_machine()}."
        _rewrite(DOCS / "benchmark-details.md", title, [took, for_the_manual(rows), *details])
        print(for_the_terminal(rows))
    return 0


if __name__ == "__main__":
    sys.exit(main())
