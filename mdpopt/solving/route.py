"""Which steps a problem gets, and in which order. `result.route` lists those that ran.

Each function maps a problem's traits to the names of steps, and runs nothing. `listed` is the route
of every model whose states can be listed; those after it serve kinds with a structure of their own.
"""

from mdpopt.core.criteria import FiniteHorizon, Total
from mdpopt.core.model import Model
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.monitor import LEAST_GRACE, seconds_left, seconds_to_write
from mdpopt.numerics.arrays import worth_compiling

Steps = tuple[str, ...]


def method(problem: Problem, settings: Settings) -> str:
    """The method that was asked for. A solver that is named gets the whole LP, or else a master."""
    if settings.method != "auto":
        return settings.method
    if settings.names_a_solver:
        return "decomposition" if lp_is_slow(problem) else "lp"
    return "lp" if lp_is_quick(problem) else without_lp(problem)


def without_lp(problem: Problem) -> str:
    """This also takes over from an LP that fails, unless the user asked for that LP."""
    return "decomposition" if problem.limits else "pi"


def method_of_a_curve(problem: Problem, settings: Settings) -> str:
    """A curve takes many solves, so here `auto` takes the LP only if a solver is named."""
    if settings.method == "lp" or (settings.method == "auto" and settings.names_a_solver):
        return method(problem, settings)
    return "decomposition" if len(problem.limits) > 1 else settings.method.replace("auto", "pi")


def needs_a_solver(method: str, has_limits: bool, settings: Settings) -> bool:
    return method == "lp" or has_limits or (method == "decomposition" and settings.names_a_solver)


def lp_is_slow(problem: Problem) -> bool:
    """From here it takes several seconds, and soon minutes. A chance step makes it dense."""
    return problem.model.n_post_states > (750 if problem.model.has_chance_step else 2_000)


def lp_is_quick(problem: Problem) -> bool:
    model, periods = problem.model, problem.criterion.periods
    size = periods * (model.n_entries + model.n_pairs)
    if problem.variance_weight:  # that takes dozens of solves
        return size <= 1_500
    if not model.has_chance_step:
        return size <= 50_000 and model.n_states < 50
    if isinstance(problem.criterion, FiniteHorizon | Total):
        return size <= 50_000 and model.n_states <= 500
    return model.n_post_states <= 260 and model.n_states <= 7_000 and len(problem.limits) <= 2


def lp_is_whole(problem: Problem) -> bool:
    """A large chance step is dense, so the solver gets a series of small LPs in place of one.

    That series grows long with the limits.
    """
    most = 1_500 * max(len(problem.limits) - 1, 1)
    return not problem.model.has_chance_step or problem.model.n_entries <= most


def listed(problem: Problem, method: str) -> Steps:
    """The integer program runs only if the optimum before it randomises.

    Before these, `run.solve_problem` puts the sums of any PathLimit into the state, or plays the
    game against any uncertainty.
    """
    if problem.variance_weight:
        search: Steps = ("mean-variance search",)
    elif problem.limits:
        search = constrained(problem, method)
    else:  # dynamic programming follows an LP too, as its check
        search = ("linear program",) * (method == "lp") + unconstrained(problem, method)
    is_integer = bool(problem.deterministic and problem.limits)
    tails = ("cut-off search",) * any(limit.tail is not None for limit in problem.limits)
    return equal_steps(problem) + tails + search + ("integer program",) * is_integer


def equal_steps(problem: Problem) -> Steps:
    """The methods know only periods of one length, so other models are rewritten first."""
    if problem.model.jump_rates is not None:
        return ("uniformisation",)
    has_durations = problem.model.durations is not None and not isinstance(problem.criterion, Total)
    return ("equal steps",) * has_durations


def constrained(problem: Problem, method: str) -> Steps:
    """Under limits. The first step that gives a checked policy is the last to run."""
    is_whole = method == "lp" and lp_is_whole(problem)
    return ("linear program",) * is_whole + ("column generation",)


def unconstrained(problem: Problem, method: str) -> Steps:
    """Dynamic programming. The first step whose bounds meet is the last to run.

    Policy iteration always follows value iteration, to evaluate its policy and improve it if need
    be. The steps after that are needed only if states differ in gain, or some moves are very rare.
    """
    model, is_total = problem.model, isinstance(problem.criterion, Total)
    if isinstance(problem.criterion, FiniteHorizon):
        return ("backward induction", "exact arithmetic")
    if model.has_chance_step:  # only a total lists the chance step, as rows of a table
        is_large = is_total and worth_compiling(model.n_states + model.n_post_states)
    else:
        is_large = worth_compiling(model.n_states)
    first = ("value iteration",) if method == "vi" else ("topological order",) * is_large
    # A total's policy iteration has the bounds by state built in.
    return (*first, "policy iteration", *("bounds by state",) * (not is_total), "exact arithmetic")


def identical_parts(problem: Problem, settings: Settings, separates: bool, fits: bool) -> Steps:
    """A group. `listed` follows for one facility, or for the whole if this gives no steps."""
    is_large = settings.method == "auto" and problem.model.n_states > 200_000
    if separates:
        return ("one facility",) * (is_large or not fits)
    return ("weakly coupled LP", "tuning", "simulation") * (not fits)


def neighbouring_parts(problem: Problem, settings: Settings, fits: bool) -> Steps:
    """A road. If this gives no steps, `listed` does.

    The uniform rule runs only if the simulated cost is over 0.5% above the bound.
    """
    states = problem.model.n_states * problem.criterion.periods
    needs_a_table = problem.variance_weight or isinstance(problem.criterion, Total)
    if fits and (needs_a_table or settings.method != "auto" or _has_time_for(states)):
        return ()
    return ("window LP", "simulation") + ("uniform rule",) * (problem.model.budget_cap is None)


def _has_time_for(states: int) -> bool:
    """An exact solve takes about a microsecond for each state."""
    return states / 1e6 + seconds_to_write(states) <= max(seconds_left(), LEAST_GRACE)


def shared_resources(is_small: bool, is_relaxed: bool) -> Steps:
    """A coupled model, a fleet or a portfolio. `block_prices` runs before, for the bound.

    A small model gets no step here, but `listed` on its joint states. A model `is_relaxed` if it
    bounds nothing but expectations. The LP's policy then ends the route, unless it breaks a row.
    """
    return () if is_small else (*("LP policy",) * is_relaxed, "tuning", "simulation")


def tunings(gap: float, copies: float, is_levelled: bool) -> Steps:
    """What "tuning" tries, given the share by which a plain lookahead misses the bound."""
    if is_levelled:
        return ("levelling",)
    is_open, is_wide = gap > 2e-4, gap > 1e-2
    factors = ("factors",) * (is_wide or (is_open and not has_many_parts(copies)))
    cuts = ("cuts",) * (is_open and copies <= 150)
    return cuts + factors + ("ties",) * is_open + ("replanning",) * is_wide


def has_many_parts(copies: float) -> bool:
    """Only among few parts is one action often a large share of a resource."""
    return copies > 1_500


def may_replan(window: int, copies_per_block: float) -> bool:
    """An LP in each period has to see far ahead, and helps only where many parts are alike."""
    return window >= 20 and copies_per_block >= 4


def block_prices(lp_columns: int, links: int, settings: Settings) -> Steps:
    """The first that gives prices is the last to run. A portfolio always asks for the whole LP.

    The decomposition slows steeply with the rows that link the blocks.
    """
    is_small = lp_columns <= max(12_000, 40 * links) and settings.method != "decomposition"
    is_whole = is_small or settings.method == "lp"
    return ("weakly coupled LP",) * is_whole + ("price decomposition",)


def product_is_small(states: int, periods: int) -> bool:
    """Whether the joint states of a coupled model are few enough to solve exactly."""
    return states <= 3_000_000 and states * periods <= 300_000_000 and _has_time_for(5 * states)


def product_is_quick(states: int, post_states: int) -> bool:
    """Where actions seldom lead to the same rows, the post-decision states are the many ones."""
    return post_states <= 25_000_000 and _has_time_for(max(states, post_states))


def product_has_an_lp(model: Model, periods: int) -> bool:
    """Beyond this, a named solver and `build_lp` get the weakly coupled LP."""
    return model.n_post_states <= 2_000 and periods * (model.n_entries + model.n_pairs) <= 2_000_000


def may_tabulate(decisions: int, effort: float) -> bool:
    """Whether to ask a policy in every joint state, or simulate it. A knapsack's effort is 1."""
    return decisions * min(effort, 2e4) <= 1e8


def fleet_is_small(states: int) -> bool:
    """A fleet's exact policy is stored as a table with an action for each state and year."""
    return states <= 25_000


def blends(blocks: int, transitions: int) -> tuple[int, ...]:
    """The points on each axis of the grids to try, for unlike sites that are too many to price."""
    return (32, 24, 16, 12, 8, 6, 4, 3, 2) * (blocks > 300 or transitions > 400_000)


def blend_is_small(blocks: int, transitions: int, points: int) -> bool:
    return (
        points == 2 or (blocks <= 40 and transitions <= 400_000) or (points <= 8 and blocks <= 100)
    )


def continuous_level(settings: Settings, has_power_costs: bool, is_constrained: bool) -> Steps:
    """Impulse control. The closed form is the last to run, unless the start is due for repair.

    Limits, `restore_to` and `minimum_level` make it constrained.
    """
    is_plain = has_power_costs and not is_constrained
    is_free = settings.method == "auto" and not settings.solver
    return ("closed form",) * (is_plain and is_free) + ("grid of levels",)
