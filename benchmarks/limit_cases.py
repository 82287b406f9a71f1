"""Limits on a two-dimensional queue, and the time that `auto` takes on small tables."""

from functools import partial

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import mdpopt
from benchmarks import peers
from benchmarks.measuring import best_of_three, measure
from benchmarks.reporting import Row, Rows, seconds, shown, verdict
from benchmarks.sparse_models import FAMILIES, arrays_of
from benchmarks.tandem_model import tandem

LIMITS = [mdpopt.Limit("fast", at_most=1.204), mdpopt.Limit("second", at_most=2.4)]
LEAD = 5


def _limited(count: int, model: mdpopt.MDP) -> None:
    assert mdpopt.solve(model, mdpopt.Average(), limits=LIMITS[:count]).status == "optimal"


def _chain(size: int) -> sparse.csc_array:
    fast = tandem(size).pairs.successors[3::4]
    return sparse.csc_array(sparse.eye_array(size**2) - 0.999 * fast)


def _highs(costs: np.ndarray, rows: sparse.csr_array, upper: np.ndarray) -> highspy.Highs:
    """The last row is a limit, and the others are equations."""
    solver, count, lower = highspy.Highs(), len(costs), np.append(upper[:-1], -np.inf)
    solver.addVars(count, np.zeros(count), np.full(count, np.inf))
    solver.changeColsCost(count, np.arange(count), costs)
    solver.addRows(len(upper), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
    return solver


def _leaving(states: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(states)), (states, np.arange(len(states)))))


def _plain_lp(size: int) -> highspy.Highs:
    """The textbook LP over the pairs' shares, with the first limit."""
    pairs, fast = tandem(size).pairs, np.tile([0, 1, 1, 2], size**2)
    balance = _leaving(pairs.states) - pairs.successors.T
    rows = sparse.vstack([balance, np.ones((1, len(fast))), fast[None]], "csr")
    costs = pairs.states // size + 2 * (pairs.states % size) + 3.0 * fast
    return _highs(costs, rows, np.append(np.zeros(size**2), [1, LIMITS[0].at_most]))


def tandem_queues() -> Rows:
    for size in (30, 101):  # import and compile before any process is forked
        _limited(1, tandem(size))
    for size in (80, 250):
        timed = best_of_three if size == 80 else measure
        unit = timed(partial(_chain, size), lambda matrix: splu(matrix).shape).solve
        runs = [timed(partial(tandem, size), partial(_limited, n), 150) for n in (1, 2)]
        for count, run in enumerate(runs, 1):
            yield Row(
                f"Queues in tandem, {size} by {size}, with {count} limit{'s' * (count > 1)}",
                f"The time of {100 * count} sparse LU factorisations",
                f"{run.solve / unit:.0f}: {shown(run)}",
                verdict(run.solve <= 100 * count * unit, run),
            )
        if size == 80:
            lp = timed(partial(_plain_lp, size), lambda x: x.run().name, 2 * LEAD * runs[0].solve)
            yield Row(
                f"The same with 1 limit, at {size} by {size}",
                f"{LEAD} times faster than HiGHS on the plain LP",
                f"{'Over ' * (lp.outcome != 'ok')}{lp.solve / runs[0].solve:.1f} times",
                verdict(lp.solve >= LEAD * runs[0].solve),
            )


def _islands(size: int) -> tuple[mdpopt.MDP, np.ndarray, np.ndarray]:
    """A fifth of the states lead anywhere. Each other fifth is closed, and has its own gain."""
    rng, width, states = np.random.default_rng(0), size // 5, np.arange(size).repeat(3)
    island, shape = states // width, (3 * size, 3)
    within = island[:, None] * width + rng.integers(width, size=shape)
    targets = np.where(island[:, None] == 0, rng.integers(size, size=shape), within)
    moves = arrays_of(targets.reshape(size, 3, 3), rng.random((size, 3, 3)), np.zeros(0)).moves
    cost, used = rng.random(3 * size) + island / 10, rng.random(3 * size) - island / 10
    actions = np.tile(range(3), size)
    return mdpopt.MDP.from_pairs(states, actions, moves, cost=cost, metrics={"x": used}), cost, used


def several_gains() -> Rows:
    """The peer's LP is Hordijk and Kallenberg's, with shares and transient visits."""
    for size in (50, 400):
        model, cost, used = _islands(size)
        bound = mdpopt.solve(model, start=0).metrics["x"] - 0.15
        solve = partial(mdpopt.solve, limits=[mdpopt.Limit("x", at_most=bound)], start=0)
        objective, leaving = solve(model).objective, _leaving(model.pairs.states)
        balance = leaving - model.pairs.successors.T
        rows = sparse.block_array([[balance, None], [leaving, balance], [used[None], None]])
        upper = np.append(np.arange(2 * size) == size, bound)
        lp = measure(
            partial(_highs, np.append(cost, 0 * cost), sparse.csr_array(rows), upper),
            lambda solver: (solver.run(), solver.getObjectiveValue())[1],
        )
        assert abs(lp.answer - objective) < 1e-6
        run = measure(lambda s=size: _islands(s)[0], lambda x, solve=solve: solve(x).status)
        yield Row(
            f"{size} states with four gains and a limit",
            "A third of the speed of HiGHS on the plain LP",
            f"{lp.solve / run.solve:.2g} times: {shown(run)}",
            verdict(run.solve <= 3 * lp.solve, run),
        )


def small_tables() -> Rows:
    runs = []
    for make in FAMILIES.values():
        for factor in (0.99, 1.0):
            for states in (500, 200, 50):
                _, build, solve = peers.ours(make(states), factor)
                solve(build())
                runs.append(measure(build, solve))
    worst = max(run.solve for run in runs)
    met = verdict(worst < 0.2, *runs)
    yield Row(
        "`auto` on 50 to 500 states, with no limits",
        "Under 0.2 s",
        f"At most {seconds(worst)} s",
        met,
    )
    runs = [measure(partial(tandem, size), partial(_limited, 1)) for size in (12, 17, 22)]
    worst = max(run.solve for run in runs)
    name, met = "The same with a limit, on queues in tandem", verdict(worst < 0.2, *runs)
    yield Row(name, "Under 0.2 s", f"At most {seconds(worst)} s", met)
