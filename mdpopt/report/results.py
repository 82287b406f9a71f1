"""The summary and plots of a solve or an evaluation."""

from collections.abc import Sequence
from functools import singledispatch
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.criteria import Average, FiniteHorizon, Total
from mdpopt.core.policy import PolicyTable, entry_columns
from mdpopt.monitor import checkpoint, progress
from mdpopt.report.bills import bill_figures
from mdpopt.report.canvas import house_style, label, new_figure
from mdpopt.report.policies import policy_figures, visits
from mdpopt.report.summary import Grid, Summary, cut, figure, listing
from mdpopt.report.totals import total_figures
from mdpopt.results.base import BaseResult, require_result
from mdpopt.results.result import Result
from mdpopt.results.solution import LimitResult, Solution
from mdpopt.risk.policy import SumPolicy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SECONDS_TO_START_DRAWING = 1.0
MOST_NAMED_STATES = 30
SOLVER_NAMES = {"highs": "HiGHS", "glpk": "GLPK", "cbc": "CBC"}


@singledispatch
def summarise(answer: BaseResult, most_rows: int) -> Summary:
    """Each type of answer registers its own, and its own `draw`."""
    raise NotImplementedError


@singledispatch
def draw(answer: BaseResult) -> dict[str, "Figure"]:
    raise NotImplementedError


def plots(result: BaseResult) -> dict[str, "Figure"]:
    """Draw the plots that `--out` writes.

    Parameters
    ----------
    result
        What `solve`, `evaluate`, `compare`, `frontier`, `plan`, `sweep` or `fit` returned.

    Returns
    -------
    dict
        Matplotlib figures, by name.

    Examples
    --------
    >>> import mdpopt
    >>> result = mdpopt.load(mdpopt.copy_example("bridge")[0]).solve()
    >>> list(mdpopt.plots(result))
    ['policy', 'bills', 'values']
    """
    require_result(result, "plots(study.solve())")
    checkpoint(SECONDS_TO_START_DRAWING)
    progress("Drawing", "the plots", minor=True)
    with house_style():
        return draw(result)


@summarise.register
def _summarise(result: Result, most_rows: int) -> Summary:
    findings = [headline(result), *_policy_words(result)]
    if (sets := result.problem.uncertainty) is not None:
        findings[0] += f", in the {'best' if sets.best else 'worst'} case"
        findings.insert(
            1, f"On the given probabilities it is {figure(result.details['nominal_objective'], 6)}."
        )
    if result.variance is not None and result.mean is not None:
        finite = isinstance(result.problem.criterion, FiniteHorizon)
        model = result.problem.model
        findings.append(
            f"{model.metrics[0].capitalize()} per {model.period_name}, "
            f"{'over the horizon' if finite else 'in the long run'}"
            f"{', on the given probabilities' * bool(sets)}: mean {figure(result.mean)}, "
            f"variance {figure(result.variance)} (standard deviation "
            f"{figure(result.variance**0.5, 4)})."
        )
    if result.problem.priced:
        names = [function.metric for function, _ in result.problem.priced]
        priced = [f"{name} {figure(result.metrics[name], 6)}" for name in names]
        findings.append(f"The priced metrics come to {listing(priced)}.")
    if "cost_of_determinism" in result.details:
        findings.append(
            f"Never randomising loses {figure(result.details['cost_of_determinism'])} against "
            f"the randomised optimum, {figure(result.details['randomised_objective'], 6)}."
        )
    findings += result.remarks
    if parameters := result.details.get("parameters"):
        findings.append(f"Parameters: {parameter_text(parameters)}.")
    findings += result.cap_overrun.notices if result.cap_overrun else ()
    findings += violation_words(result.violations)
    grids = _policy_grids(result, most_rows) + limit_grids(result.limits, most_rows)
    return Summary(result.problem.model.describe(), findings, grids, check_words(result))


def violation_words(violations: Sequence[str] | None) -> list[str]:
    return [] if violations is None else [f"It breaks {listing(violations) or 'no limit'}."]


def limit_grids(limits: Sequence[LimitResult], most_rows: int) -> list[Grid]:
    rows = [(limit.name, limit.value, limit.bound, limit.shadow_price) for limit in limits]
    header = ("limit", "value", "bound", "shadow price")
    return [cut("Limits", header, rows, 2 * most_rows)] if rows else []


def parameter_text(parameters: dict[str, object]) -> str:
    def text(value: object) -> str:
        return f"[{', '.join(map(text, value))}]" if isinstance(value, list) else figure(value, 4)

    return ", ".join(f"{key} {text(value)}" for key, value in parameters.items())


def headline(result: Result) -> str:
    problem = result.problem
    model, criterion, metric = problem.model, problem.criterion, problem.model.metrics[0]
    what, unit = f"average {metric}", f" a {model.period_name}"
    if model.durations is not None:
        unit = " per unit of time"
    if isinstance(criterion, FiniteHorizon):
        discounted = "discounted " * (criterion.factor < 1)
        what = f"expected {discounted}{metric}"
        unit = f" over {criterion.horizon} {model.period_name}s"
    elif isinstance(criterion, Total):
        what, unit = f"expected total {metric}", ""
    elif not isinstance(criterion, Average):
        what, unit = f"expected discounted {metric}", f", at a factor of {criterion.factor:.6g}"
    if weight := problem.variance_weight:
        what = f"{1 - weight:g} x mean {'+' if model.sign > 0 else '-'} {weight:g} x variance"
        what, unit = (what, "") if isinstance(criterion, Average) else (f"discounted {what}", unit)
    for name, price in (problem.prices or {}).items():
        what += f" {'-' if price < 0 else '+'} {abs(price):g} x {name}"
    best = "least " if model.sign > 0 else "greatest "
    text = f"{best * (result.status == 'optimal')}{what}"
    amount = with_error(result.objective, result.standard_error)
    return f"{text[0].upper()}{text[1:]}: {amount}{unit}"


def with_error(value: float, standard_error: float | None) -> str:
    if standard_error is None:
        return figure(value, 6)
    return f"{figure(value, 6)} (simulated, standard error {figure(standard_error, 2)})"


def _policy_words(result: Result) -> list[str]:
    if result.mixture:
        return [f"Draw one of {len(result.mixture)} policies at the start, and keep to it."]
    if isinstance(result.function, SumPolicy):
        sums = listing([each.metric for each in result.function.model.sums])
        return [f"The policy depends on the sum of {sums} so far. --out writes its table."]
    if result.policy is None:
        return []
    model, rule, words = result.policy.model, result.policy.rule, []
    if sentence := model.rule_words(rule.states, rule.actions):
        when = f" in the first {model.period_name}" * bool(result.policy_by_period)
        words.append(f"{sentence}{when}.")
    if count := int((np.bincount(rule.states) > 1).sum()):
        words.append(f"The policy randomises in {count:,} state{'s' * (count > 1)}.")
    return words


def _policy_grids(result: Result, most_rows: int) -> list[Grid]:
    if result.mixture:
        return [
            _policy_grid(result, entry.policy, f"Policy drawn with chance {entry.probability:.6g}",
                         number, most_rows)
            for number, entry in enumerate(result.mixture[:4])
        ]  # fmt: skip
    if result.policy is None:
        return []
    title = "Policy in the first period" if result.policy_by_period else "Policy"
    return [_policy_grid(result, result.policy, title, 0, most_rows)]


def _policy_grid(
    result: Result, policy: PolicyTable, title: str, part: int, most_rows: int
) -> Grid:
    model, rule, note = policy.model, policy.rule, ""
    states = model.listed_states()
    if len(states) > most_rows and (seen := visits(result, part)) is not None:
        # States with a random choice come first, as they are where a limit bites.
        rank = seen[states] + (np.bincount(rule.states)[states] > 1)
        order = np.argsort(-rank, kind="stable")[: most_rows // 2]
        which = "those with a random choice, then " * (not rule.is_pure) + "the most visited"
        note = f"{len(order)} of {len(states):,} states: {which}. --out writes them all."
        states = states[order]
    elif len(states) > most_rows:
        note = f"The first {most_rows // 2} of {len(states):,} states. --out writes them all."
        states = states[: most_rows // 2]
    spans = np.searchsorted(rule.states, [states, states + 1]).T
    entries = np.concatenate([np.arange(*span) for span in spans])
    columns = entry_columns(model, rule, entries)
    if rule.is_pure:
        del columns["probability"]
    shown = rule.states[entries]
    if model.has_chance_step and model is result.problem.model:
        bills = model.quantity_values(result.problem.bill, shown, rule.actions[entries])
        columns["bill"] = bills.tolist()
    if result.values is not None and not result.mixture:
        name = "relative value" if isinstance(result.problem.criterion, Average) else "value"
        if beside := model.values_beside(shown, result.values):
            columns[name + beside[0]] = beside[1]
        if not model.has_chance_step and result.gains is not None and np.ptp(result.gains):
            columns["gain"] = result.gains[shown].tolist()
    return Grid(title, list(columns), list(zip(*columns.values(), strict=True)), note)


def solver_name(name: str | None) -> str:
    return SOLVER_NAMES.get(name or "", name or "")


def check_words(result: Result) -> list[str]:
    solver, certificate = solver_name(result.solver), result.certificate
    finite = isinstance(result.problem.criterion, FiniteHorizon)
    reference = "backward induction" if finite else "policy iteration"
    how = {
        "lp": f"Solved as an LP by {solver}",
        "milp": f"Solved as a MILP by {solver}, and evaluated exactly",
        "pi": f"Solved by {reference}",
        "vi": f"Solved by {reference if finite else 'value iteration'}",
        "decomposition": f"Solved by {reference}"
        + (f", with a master LP on {solver}" if solver else ""),
        "evaluation": "Evaluated exactly",
        "simulation": "Evaluated by simulation",
    }.get(result.method, f"Solved by {result.method}")
    how = result.method_summary or how
    if result.problem.uncertainty and certificate:
        how = f"Solved by robust {reference}"
        how += f", and the opponent's model checked as an LP by {solver}" * (result.method == "lp")
    elif certificate and certificate.reference is not None and result.method == "lp":
        how += f" and confirmed by {reference}"
    return status_words(result, how)


def status_words(result: Solution, how: str) -> list[str]:
    words = [f"{how}, in {result.seconds:.2f} s."]
    if bounds := result.certificate:
        words.append(
            f"Status: {result.status}. The optimum lies between {figure(bounds.lower, 10)} and "
            f"{figure(bounds.upper, 10)} (relative gap {bounds.gap:.2g})."
        )
    elif result.violations is None:
        words.append(f"Status: {result.status}. There is no proof that this policy is optimal.")
    return words


@draw.register
def _draw(result: Result) -> dict[str, Any]:
    figures, values = policy_figures(result) | bill_figures({"This policy": result}), result.values
    figures |= total_figures({"This policy": result})
    if values is None or ("bills" in figures and len(values) > MOST_NAMED_STATES):
        return figures
    relative = isinstance(result.problem.criterion, Average)
    named, finite = len(values) <= MOST_NAMED_STATES, np.isfinite(values)
    chart, axes = new_figure(size=(7.5, 1.5 + 0.25 * len(values) if named else 4.5))
    name = "Relative value" if relative else "Value"
    if named:
        axes.barh(range(len(values)), np.where(finite, values, 0))
        tails = ["" if np.isfinite(value) else f" ({value})" for value in values]
        names = [label(state) + tail for state, tail in zip(result.states, tails, strict=True)]
        axes.set_yticks(range(len(values)), names)
        axes.invert_yaxis()
        axes.set(xlabel=name, ylabel="State")
    else:
        axes.plot(np.sort(values[finite]), np.linspace(0, 100, finite.sum()))
        name += ", where it is finite" * (not finite.all())
        axes.set(xlabel=name, ylabel="% of states with at most this value")
    return {**figures, "values": chart}
