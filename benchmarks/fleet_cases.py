"""Fleets, and an inventory of a nation's size."""

import zipfile
from pathlib import Path

import mdpopt
from benchmarks import fleet_models as models
from benchmarks.coupled_cases import plain_knapsack
from benchmarks.measuring import COMMAND, SHARED_DATA, Run, measure, measure_command
from benchmarks.reporting import Row, Rows, shown, verdict

INVENTORIES = [SHARED_DATA / "nbi" / name for name in ("MD07.txt", "MD17.txt")]
SEEDS = range(3)


def _gap(study: mdpopt.Study) -> float:
    certificate = study.solve().certificate
    return 100 * (certificate.upper / certificate.lower - 1)


def _percent(run: Run) -> str:
    return f"{run.answer:.2g}% in {shown(run)}" if run.outcome == "ok" else shown(run)


def gaps() -> Rows:
    models.slabs(12).solve()  # compiles, for every fork
    for budget in (15e6, 25e6, 45e6) if INVENTORIES[1].exists() else ():
        run = measure(lambda budget=budget: models.inventory(INVENTORIES[1], budget), _gap)
        met = verdict(run.outcome == "ok" and run.answer <= 0.1 and run.total < 10)
        yield Row(f"Maryland at {budget / 1e6:g} million", "0.1% in 10 s", _percent(run), met)
    targets = {(30, False): 2.5, (300, False): 0.25, (1_000, False): 0.05}
    for (count, several), target in (targets | {(40, True): 3, (400, True): 0.5}).items():
        found = [_gap(models.slabs(count, seed, several)) for seed in SEEDS]
        name = f"{count:,} slabs" + ", several repairs per grade" * several
        text = ", ".join(f"{gap:.2g}%" for gap in found)
        yield Row(name, f"{target}%", f"By seed: {text}", verdict(max(found) <= target))
    small, large = (measure(lambda n=n: models.decks(n), _gap, 600) for n in (10_000, 100_000))
    met = large.total < min(300, 15 * small.total) and large.megabytes < 4_000
    yield Row(
        "10,000 and 100,000 decks with their own weights",
        "5 minutes and 4 GB; time in proportion",
        f"{_percent(small)}; {_percent(large)}",
        verdict(met, small, large),
    )


def gains() -> list[list[str]]:
    """The simulated cost above the bound, as each step of the method is added."""
    rows = []
    for count, several in ((10, False), (30, False), (100, False), (10, True), (40, True)):
        result = models.slabs(count, several=several).solve()
        costs = plain_knapsack(result.problem), result.objective
        ratios = [cost / result.details["lp_bound"] for cost in costs]
        ratios.append(result.objective / result.certificate.lower)
        name = f"{count}" + ", several repairs" * several
        rows.append([name, *(f"{100 * (ratio - 1):.3g}%" for ratio in ratios)])
    return rows


def national(scratch: Path) -> Rows:
    if not all(path.exists() for path in INVENTORIES):
        return
    for path in INVENTORIES:
        header, *records = path.read_bytes().splitlines(keepends=True)
        copies = (
            b"%02d,%d%s" % (10 + copy % 58, copy // 58, line.partition(b",")[2].lstrip())
            for copy in range(116)
            for line in records
        )
        with zipfile.ZipFile(scratch / f"{path.stem}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(path.name, header + b"".join(copies))
    files = [scratch / f"{path.stem}.zip" for path in INVENTORIES]
    run = measure_command(*COMMAND, "fit", "--nbi", *files, "--out", scratch / "fitted")
    yield Row(
        "Fitting 116 copies of Maryland's two inventories, zipped: the whole command",
        "A minute and 2 GB",
        shown(run),
        verdict(run.total < 60 and run.megabytes < 2_000, run),
    )
