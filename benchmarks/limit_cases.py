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
from benchmarks.sparse_models import FAMILIES
from benchmarks.tandem_model import tandem

LIMITS = [mdpopt.Limit("fast", at_most=1.204), mdpopt.Limit("second", at_most=2.4)]
LEAD = 5


def _limited(count: int, model: mdpopt.MDP) -> None:
    assert mdpopt.solve(model, mdpopt.Average(), limits=LIMITS[:count]).status == "optimal"


def _chain(size: int) -> sparse.csc_array:
    fast = tandem(size).pairs.successors[3::4]
    return sparse.csc_array(sparse.eye_array(size**2) - 0.999 * fast)


def _plain_lp(size: int) -> highspy.Highs:
    """The textbook LP over the pairs' shares, with the first limit."""
    pairs, solver = tandem(size).pairs, highspy.Highs()
    count, fast = len(pairs.states), np.tile([0, 1, 1, 2], size**2)
    own = sparse.csr_array((np.ones(count), (pairs.states, np.arange(count))))
    rows = sparse.vstack([own - pairs.successors.T, np.ones((1, count)), fast[None]], "csr")
    upper = np.append(np.zeros(size**2), [1, LIMITS[0].at_most])
    costs = pairs.states // size + 2 * (pairs.states % size) + 3.0 * fast
    solver.addVars(count, np.zeros(count), np.full(count, np.inf))
    solver.changeColsCost(count, np.arange(count), costs)
    lower = np.append(upper[:-1], 0)
    solver.addRows(len(upper), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
    return solver


def tandem_queues() -> Rows:
    _limited(1, tandem(70))  # too wide for a band, so that what large ones need is compiled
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
