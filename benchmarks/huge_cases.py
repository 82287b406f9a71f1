"""The papers' experiments where the states cannot be listed, beside their proven bounds."""

import mdpopt
from benchmarks.measuring import MODELS, Run, measure
from benchmarks.reporting import Row, Rows, seconds, verdict
from mdpopt import Lookahead
from mdpopt.maintenance import Preventive, Units


def _solved(name: str, overrides: dict) -> Run:
    def figures(study: mdpopt.Study) -> tuple[float, float]:
        result = study.solve()
        return result.objective, 100 * result.certificate.gap

    return measure(lambda: mdpopt.load(MODELS / f"{name}.toml", overrides), figures, 600)


def _text(run: Run) -> str:
    if run.outcome != "ok":
        return run.outcome
    return (
        f"{run.answer[1]:.2g}% at an objective of {run.answer[0]:,.0f}, in {seconds(run.solve)} s"
    )


def groups() -> Rows:
    mdpopt.load(MODELS / "group-risk.toml", {"facilities": 1_000}).solve()  # compiles
    for words, asked, gap in (
        ("E* = 0.07", {"risk_limit": 0.07}, 0.3),
        ("weight 0.001", {"objective.variance_weight": 1e-3}, 1.0),
    ):
        runs = {n: _solved("group", {"facilities": n, **asked}) for n in (1_000, 100_000)}
        for count, run in runs.items():
            is_quick = run.solve < min(30, 2 * runs[1_000].solve + 1)
            yield Row(
                f"{count:,} facilities, {words}, average cost",
                f"A proven gap of {gap:g}%, in 30 s and about the time of 1,000",
                _text(run),
                verdict(run.outcome == "ok" and run.answer[1] <= gap and is_quick),
            )


def lookahead() -> Rows:
    for weight in (1e-4, 1e-3, 1e-2, 1e-1, 1):
        study = mdpopt.load(MODELS / "group-100.toml", {"objective.variance_weight": weight})
        best = study.solve().objective
        own, rule, units = (
            100 * (study.evaluate(each).objective / best - 1)
            for each in (Lookahead(), Preventive(), Units(5))
        )
        yield Row(
            f"Lookahead for 100 facilities, weight {weight:g}",
            "Ahead of both shortcuts" + ", and within 0.3%" * (weight == 1e-3),
            f"{own:.2f}%; the tuned preventive rule {rule:,.2f}%, and units of 5 {units:,.0f}%",
            verdict(own < min(rule, units) and (weight != 1e-3 or own <= 0.3)),
        )


def roads() -> Rows:
    mdpopt.load(MODELS / "pavement.toml", {"sections": 3}).solve(max_memory=1e-9)  # compiles
    for sections, gap in ((100, 4.5), (1_000, 1.25)):
        for criterion in ("discounted", "average"):
            asked = {"sections": sections, "risk_limit": 0.12, "objective.criterion": criterion}
            run = _solved("pavement", asked)
            yield Row(
                f"{sections:,} sections, E* = 0.12, {criterion} cost",
                f"A proven gap of {gap:g}%",
                _text(run),
                verdict(run.outcome == "ok" and run.answer[1] <= gap),
            )
