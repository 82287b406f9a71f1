"""Solve a portfolio's plan, check it, and set out its accounts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpopt.core.settings import Settings
from mdpopt.decomposition.certified import disagree, only_to_rounding
from mdpopt.errors import InfeasibleError, MdpoptError, SolverError
from mdpopt.lp.solver import Solver
from mdpopt.maintenance.portfolio.model import Portfolio
from mdpopt.maintenance.portfolio.program import MARGIN, PlanLP, Solved
from mdpopt.monitor import caution, notice, out_of_time, progress
from mdpopt.numerics.tolerances import CLOSE, FEASIBLE, NOISE, OPTIMAL_GAP
from mdpopt.results.base import by_columns, one_chunk, own_fields
from mdpopt.results.solution import Certificate, LimitResult, Solution
from mdpopt.solving.run import make_solver
from mdpopt.steps import step

Rows = tuple[dict[str, Any], ...]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PortfolioResult(Solution):
    annual_budget: float
    reserve: float
    expected_total: float
    closing_reserve: float
    overdue_charges: float
    spending: list[float]
    budget: list[float] | None
    shadow_prices: list[float]
    components: Rows
    work: Rows
    condition: Rows

    no_action = "A portfolio has a plan, and no policy. Read its `work`, or evaluate a component."

    def gist(self) -> dict[str, Any]:
        return self._fields("status", "objective", "annual_budget", "reserve")

    def document(self) -> dict[str, Any]:
        return super().document() | own_fields(self, Solution)

    def tables(self) -> dict[str, Any]:
        years = list(range(1, len(self.spending) + 1))
        budget: Any = self.budget or [None] * len(years)
        money = {"spending": self.spending, "budget": budget, "shadow_price": self.shadow_prices}
        listed = self._fields("work", "condition", "components")
        tables = {name: one_chunk(rows) for name, rows in listed.items() if rows}
        return {"years": by_columns(year=years, **money), **tables}


@step("weakly coupled LP", "Gave the plan, which dynamic programming confirmed.")
def solve_portfolio(portfolio: Portfolio, settings: Settings) -> PortfolioResult:
    if settings.method not in ("auto", "lp"):
        notice("A portfolio is always solved by its LP, and checked by dynamic programming.")
    progress("Portfolio", "solving the LP")
    solver, lp = make_solver(settings), PlanLP(portfolio, margin=MARGIN)
    # Refining takes as long again, and HiGHS seldom needs it.
    for refine in (False, True) if solver.name == "highs" else (True,):
        solved = _solved(lp, solver, refine)
        objective, used = float(lp.costs @ solved.shares), lp.links @ solved.shares
        size = float(np.abs(lp.costs) @ solved.shares)
        ends = min(solved.lower, objective), objective + lp.rounding * size
        certificate = Certificate.between(*ends, solved.lower, OPTIMAL_GAP * size)
        within = (used * (1 + lp.rounding) <= lp.bounds).all()
        if out_of_time() or (within and certificate.status == "optimal"):
            break
    noise = NOISE * abs(lp.links).max(axis=1).toarray().ravel() if len(used) else 0.0
    if (used - lp.bounds > 100 * FEASIBLE * lp.bounds + noise).any():
        raise failed_check(solver.name, "followed exactly, its plan breaks a budget or a target")
    if disagree(objective, solved.lower, OPTIMAL_GAP * float(np.abs(lp.costs).max())):
        what = f"its plan costs {objective:.10g}, and dynamic programming gives {solved.lower:.10g}"
        raise failed_check(solver.name, what)
    if not within:
        only_to_rounding()
    if certificate.status != "optimal":
        caution("The costs lie too far apart for the bounds to meet: the plan is not proven best.")
    prices = (solved.prices + 0.0).tolist()
    years, budgeted = portfolio.years, portfolio.budget is not None
    return PortfolioResult(
        status=certificate.status,
        objective=objective,
        method="lp",
        solver=solver.name,
        annual_budget=portfolio.annual_budget,
        reserve=portfolio.reserve,
        expected_total=years * portfolio.annual_budget + portfolio.reserve,
        spending=(spending := lp.spending @ solved.shares).tolist(),
        averages={"cost": float(spending.mean())}.copy,
        budget=None if portfolio.budget is None else portfolio.budget.tolist(),
        shadow_prices=prices[:years] if budgeted else [0.0] * years,
        certificate=certificate,
        limits=tuple(map(LimitResult, lp.names, used.tolist(), lp.bounds.tolist(), prices)),
        **_accounts(lp, solved),
    )


def _solved(lp: PlanLP, solver: Solver, refine: bool) -> Solved:
    if isinstance(solved := lp.checked_plan(solver, refine), str):
        raise solver.failure(solved) if out_of_time() else _why_not(lp.portfolio, solver, solved)
    return solved


def failed_check(solver: str, what: str) -> SolverError:
    return SolverError(f"The answer of {solver} failed the check: {what}. Try another solver.")


def _accounts(lp: PlanLP, solved: Solved) -> dict[str, Any]:
    components, work, condition, closing, charges = [], [], [], 0.0, 0.0
    for part, shares in zip(lp.portfolio.parts, lp.by_component(solved.shares), strict=True):
        actions, quantities, name = part.actions, part.stock.sum() * shares, part.name
        stocks = np.vstack([part.stock, quantities @ np.eye(actions.grades)[actions.post_states]])
        closing += float(stocks[-1] @ actions.reserves)
        charges += float((quantities @ actions.penalties).sum())
        components.append({
            "component": name, "quantity": float(part.stock.sum()),
            "annual_budget": float(part.stock @ actions.yearly),
            "reserve": float(part.stock @ actions.reserves),
        })  # fmt: skip
        condition += [
            {"year": year, "component": name, **{f"grade_{g}": x for g, x in enumerate(stock, 1)}}
            for year, stock in enumerate(stocks.tolist())
        ]
        work += [
            {"year": year + 1, "component": name, "grade": int(actions.states[pair]) + 1,
             "method": actions.names[pair], "quantity": float(quantities[year, pair]),
             "cost": float(quantities[year, pair] * actions.bills[pair])}
            for year, pair in np.argwhere(shares > NOISE).tolist()
            if actions.names[pair]
        ]  # fmt: skip
    return {
        "components": tuple(components),
        "work": tuple(sorted(work, key=lambda row: row["year"])),
        "condition": tuple(condition),
        "closing_reserve": closing,
        "overdue_charges": charges,
    }


def _rounded_up(value: float) -> str:
    """To eight digits, so that the figure in a message works when it is copied."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 7)
    return f"{math.ceil(value / unit + 0.01) * unit:.15g}"


def _why_not(portfolio: Portfolio, solver: Solver, status: str) -> MdpoptError:
    progress("Portfolio", "finding what would work")
    if portfolio.targets:
        lp = PlanLP(portfolio, "targets")
        found = lp.checked_plan(solver, solver.name != "highs")
        if isinstance(found, Solved) and found.lower > CLOSE:
            names = [name for name, y in zip(lp.names, found.prices, strict=True) if y < -CLOSE]
            return InfeasibleError(
                f"No budget meets these targets: {'; '.join(names[:6])}. Raising every target's "
                f"share by {_rounded_up(found.stretch)} is the least that works."
            )
    if portfolio.budget is not None:
        found = PlanLP(portfolio, "budget").checked_plan(solver, solver.name != "highs")
        if isinstance(found, Solved) and found.stretch > portfolio.budget.min():
            if disagree(found.stretch, found.lower, 0.0):
                return failed_check(solver.name, "dynamic programming refutes its least budget")
            needs = "the forced replacements" + " and the targets" * bool(portfolio.targets)
            return InfeasibleError(
                f"The budget is too small for {needs}. "
                f"The least flat budget that works is {_rounded_up(found.stretch)} a year."
            )
    return solver.failure(status)
