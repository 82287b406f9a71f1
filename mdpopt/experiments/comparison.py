"""The optimum beside each named policy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import EndlessError, InfeasibleError, OutOfTimeError, TooLargeError
from mdpopt.experiments.kind import Kind
from mdpopt.experiments.rules import Rule, further_keys
from mdpopt.experiments.study import Study
from mdpopt.monitor import Caution, caution, checkpoint, notice, progress, writing
from mdpopt.numerics.tolerances import TIGHT
from mdpopt.report.bills import bill_figures
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.report.results import draw, parameter_text, summarise
from mdpopt.report.summary import Grid, Summary, figure, significant
from mdpopt.report.totals import total_figures
from mdpopt.results.base import BaseResult, document_of, one_chunk
from mdpopt.results.result import Result
from mdpopt.solving.run import evaluate_mixture, solve_problem


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Comparison(BaseResult):
    optimal: Any
    """The result of `solve`, or None where the model is too large for one."""
    policies: tuple[dict[str, Any], ...]
    results: Mapping[str, Any]
    """Each policy's whole result, by name."""

    @property
    def status(self) -> str:
        return self.optimal.status if self.optimal else "feasible"

    def gist(self) -> dict[str, Any]:
        objectives = {row["name"]: row["objective"] for row in self.policies}
        return {"optimal": self.optimal and self.optimal.objective, "policies": objectives}

    def document(self) -> dict[str, Any]:
        optimal = self.optimal and document_of(self.optimal)
        return {"status": self.status, "optimal": optimal, "policies": self.policies}

    def tables(self) -> dict[str, Any]:
        rows = (
            [_entry(_best_name(self.optimal), self.optimal, self.optimal)] if self.optimal else []
        )
        own = self.optimal.tables() if self.optimal else {}
        return {"comparison": one_chunk([*rows, *self.policies]), **own}


class _Nominal(Rule):
    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        return evaluate_mixture(problem, solve_problem(problem.plain(), settings).schedules)


def compare(study: Study, settings: Settings) -> Comparison:
    Kind.of(study.model).require("compare")
    if study.uncertainty is not None and not study.policies:
        study = study.replaced({"nominal optimum": _Nominal()})
    total, optimal, results = len(study.policies) + 1, None, {}
    progress("Comparing", "the optimum", 0, total)
    try:
        optimal = study.solve(**vars(settings))
    except (OutOfTimeError, TooLargeError) as error:
        if not study.policies:
            raise
        caution(f"There is no optimum beside these policies. {error.cause}")
    if not study.policies:
        notice("The study has no policy, or [[policies]] entry, to compare the optimum with.")
    for done, name in enumerate(study.policies, 1):
        progress("Comparing", name, done, total)
        try:
            checkpoint()
            results[name] = study.evaluate(name, **vars(settings))
        except (EndlessError, InfeasibleError, OutOfTimeError, TooLargeError) as error:
            if optimal is None and not results and done == len(study.policies):
                raise
            late = isinstance(error, OutOfTimeError)
            caution(f"The policy {name!r} is left out. {error.cause if late else error}")
    for name, result in [("optimal", optimal), *results.items()]:
        for text in result.notices if result else ():
            notice(Caution(f"{name}: {text}") if isinstance(text, Caution) else text)
    with writing():
        entries = tuple(_entry(name, result, optimal) for name, result in results.items())
    return Comparison(optimal=optimal, policies=entries, results=results)


def _entry(name: str, result: Any, optimal: Any) -> dict[str, Any]:
    gap, violations = None, list(result.violations or ())
    if optimal is not None and not violations:
        loss = optimal.sense * (result.objective - optimal.objective)
        size = abs(optimal.objective)
        gap = 0.0 if abs(loss) <= TIGHT * size else loss / size if size else None
    return {
        "name": name,
        "objective": result.objective,
        "mean": result.mean,
        "variance": result.variance,
        "gap": gap,
        "violations": violations,
        "method": result.method,
        "seconds": result.seconds,
        "parameters": {},
        **({"limits": {x.name: x.value for x in result.limits}} if _has_risks(result) else {}),
        **further_keys(result),
    }


def _has_risks(result: Any) -> bool:
    return isinstance(result, Result) and any(x.is_of_risk for x in result.problem.limits)


def _objective_name(result: Any) -> str:
    sets = result.problem.uncertainty if isinstance(result, Result) else None
    return "objective" if sets is None else "best case" if sets.best else "worst case"


def _row(entry: dict[str, Any], objective: str, long_run: bool) -> dict[str, Any]:
    return {
        "policy": entry["name"],
        "nominal": entry.get("nominal_objective"),
        objective: entry["objective"],
        **{f"limit: {name}": value for name, value in entry.get("limits", {}).items()},
        "standard error": entry.get("standard_error"),
        "gap %": None if entry["gap"] is None else significant(100 * entry["gap"]),
        "bound": entry.get("bound"),
        "seconds": round(entry["seconds"], 2),
        "long-run mean" if long_run else "mean": entry["mean"],
        "variance": entry["variance"],
        "breaks": ", ".join(entry["violations"]) or None,
        "parameters": parameter_text(entry["parameters"]) or None,
    }


@summarise.register
def _summarise(comparison: Comparison, most_rows: int) -> Summary:
    best, entries = comparison.optimal, list(comparison.policies)
    first = best or next(iter(comparison.results.values()))
    own = summarise(first, most_rows)
    findings = [own.findings[0] if best else "There is no optimum beside these policies."]
    if best:
        entries.insert(0, _entry(_best_name(best), best, best) | {"parameters": {}, "bound": None})
    long_run = isinstance(first, Result) and first.problem.criterion.name == "discounted"
    rows = [_row(entry, _objective_name(first), long_run) for entry in entries]
    keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    notes = [f"{name}: {text}" for name, x in comparison.results.items() for text in x.remarks]
    if "standard error" in keys:
        notes.append("Rows with a standard error are simulated.")
    grid = Grid("Policies", keys, [[row[key] for key in keys] for row in rows], " ".join(notes))
    return Summary(own.title, findings, [grid], own.checks if best else ())


def _best_name(result: Any) -> str:
    return "optimal" if result.status == "optimal" else "best found"


@draw.register
def _draw(comparison: Comparison) -> dict[str, Any]:
    best = comparison.optimal
    results = [(_best_name(best), best)] * bool(best) + list(comparison.results.items())
    gaps = {entry["name"]: entry["gap"] for entry in comparison.policies}
    chart, axes = new_figure(size=(7.5, 1.3 + 0.45 * len(results)))
    for row, (name, result) in enumerate(results):
        colour = COLOURS[1 if result.violations else 0]
        error = result.standard_error and 2 * result.standard_error
        bars = axes.barh(row, result.objective, xerr=error, color=colour)
        text = figure(result.objective, 6) + " (breaks a limit)" * bool(result.violations)
        if (bound := result.details.get("bound")) is not None:
            axes.axvline(bound, color=COLOURS[-1], ls="--", label=f"bound, {figure(bound, 6)}")
            chart.legend(loc="outside lower right")
        if (nominal := result.details.get("nominal_objective")) is not None:
            words = None if row else "on the given probabilities"
            axes.plot(nominal, row, "D", color="white", markeredgecolor="black", label=words)
        gap = gaps.get(name)
        text += f" ({100 * gap:+.3g}%)" if gap else ""
        text += "" if nominal is None else f", nominal {figure(nominal, 6)}"
        text += " (simulated)" * bool(error)
        axes.bar_label(bars, [text], padding=8, backgroundcolor="white")
    axes.set_yticks(range(len(results)), [label(name) for name, _ in results])
    axes.invert_yaxis()
    axes.margins(x=0.6 if nominal is None else 1.2)
    axes.grid(visible=False, axis="y")
    axes.set_xlabel(_objective_name(results[0][1]).capitalize())
    if "nominal_objective" in results[0][1].details:
        chart.legend(loc="outside lower right")
    finite = {name: result for name, result in results if isinstance(result, Result)}
    return {"comparison": chart, **bill_figures(finite), **total_figures(finite)}
