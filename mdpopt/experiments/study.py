"""A model with all that is asked of it, and the policies to set beside its optimum."""

import copy
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from mdpopt.core.axes import unwrapped
from mdpopt.core.criteria import Criterion
from mdpopt.core.limits import Limit, PathLimit, as_limits
from mdpopt.core.settings import Keywords, Settings
from mdpopt.core.uncertainty import Uncertainty
from mdpopt.errors import ModelError
from mdpopt.experiments.calls import explaining_misuse
from mdpopt.experiments.kind import Kind
from mdpopt.experiments.rules import Rule
from mdpopt.experiments.simulation import Simulation
from mdpopt.experiments.totals import totals_of, walks_of
from mdpopt.monitor import collect_notices, notice, require_memory
from mdpopt.numerics.checks import whole_number
from mdpopt.simulation.paths import sample_paths
from mdpopt.solving.policy_forms import has_sums, table_of
from mdpopt.solving.run import A, evaluate_sums, monitored

MOST_STEPS, BYTES_PER_STEP = 10**10, 250.0


@dataclass(frozen=True)
class Origin:
    """Where a study came from, for messages and reports."""

    name: str = ""
    notices: Sequence[str] = ()

    @property
    def inputs(self) -> Mapping[str, object]:
        return {}

    def is_named_in(self, message: str) -> bool:
        return False

    @contextmanager
    def naming(self, key: str = "") -> Iterator[None]:
        """Put the origin, and the key if given, before any error that names no place yet."""
        try:
            yield
        except ModelError as error:
            if self.is_named_in(str(error)):
                raise
            raise type(error)(": ".join(filter(None, [self.name, key, str(error)]))) from error


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Study:
    """A model with all that is asked of it, and the policies to set beside its optimum.

    `compare`, `frontier`, `plan` and `sweep` take studies, and `load` makes one from a file.
    A study is frozen. For variants of one, write a function that makes them, as `sweep` takes.

    Parameters
    ----------
    model, criterion, limits, start, variance_weight, deterministic, prices, uncertainty
        As in `mdpopt.solve`. An `Impulse` takes only `limits` and `start`, and a `Portfolio`
        only `limits` and `prices`.
    policies : mapping of names to policies, optional
        Each is anything that `mdpopt.evaluate` takes. By default a group, a pavement and an
        `Impulse` get the rules of their papers, tuned, and a group gets `Lookahead()` too.

    Examples
    --------
    >>> from mdpopt import Average, Study
    >>> from mdpopt.maintenance import Group, Preventive, Repair
    >>> wear = [[0.7, 0.25, 0.05], [0, 0.8, 0.2], [0, 0, 1]]
    >>> group = Group(10, wear, [Repair("patch", 2, 1, 300), Repair("renew", 3, 1, 1000)])
    >>> study = Study(group, Average(), policies={"rule": Preventive(cap_factor=1.1)})
    >>> study.kind, study.policies
    ('group', ('rule',))
    """

    model: Any
    criterion: Criterion | None
    limits: tuple[Limit, ...]
    start: Any
    variance_weight: float
    deterministic: bool
    prices: Mapping[str, float] | None
    uncertainty: Uncertainty | None
    rules: Mapping[str, object]
    problem: Any
    origin: Origin
    _told: Sequence[str] = ()

    @explaining_misuse
    def __init__(
        self,
        model: Any,
        criterion: Criterion | None = None,
        *,
        limits: Iterable[Limit] = (),
        start: Any = None,
        variance_weight: float = 0.0,
        deterministic: bool = False,
        prices: Mapping[str, float] | None = None,
        policies: Mapping[str, object] | None = None,
        uncertainty: Uncertainty | None = None,
    ) -> None:
        start, prices = unwrapped(start, "start"), unwrapped(prices, "prices")
        kind, asked = Kind.of(model), {
            "limits": as_limits(limits), "start": start, "variance_weight": variance_weight,
            "deterministic": deterministic,
            "prices": dict(prices) if isinstance(prices, Mapping) else prices,
            "uncertainty": uncertainty,
        }  # fmt: skip
        given = [
            k for k, x in asked.items() if (x is not None if k in ("start", "uncertainty") else x)
        ]
        risky = (x for x in as_limits(asked["limits"]) if getattr(x, "is_of_risk", False))
        given += ["PathLimit" if isinstance(limit, PathLimit) else "tail" for limit in risky]
        kind.require(type(criterion).__name__, *given)
        if not isinstance(criterion, Criterion | None):
            raise ModelError(
                "The criterion must be Average(), Discounted(...), FiniteHorizon(...) or Total(), "
                f"not {criterion!r}."
            )
        problem = kind.problem(model, criterion, **asked)
        if uncertainty is not None:
            with collect_notices() as told:
                vars(self)["_told"] = problem.sets and told  # a wrong set is an error at once
        if type(own := getattr(problem, "criterion", None)).__name__ not in kind.lacks:
            criterion = criterion or own
        vars(self).update(asked, model=model, criterion=criterion, problem=problem, origin=Origin())
        vars(self)["rules"] = self._checked(kind.default_policies if policies is None else policies)

    def __repr__(self) -> str:
        keys = ("criterion", "limits", "start", "variance_weight", "deterministic", "prices")
        given = {key: getattr(self, key) for key in (*keys, "uncertainty", "policies")}
        shown = [f"{k}={v!r}" for k, v in given.items() if isinstance(v, np.ndarray) or v]
        return f"Study({', '.join([repr(self.model), *shown])})"

    @property
    def kind(self) -> str:
        """What a model file calls this kind of model."""
        return Kind.of(self.model).name

    @property
    def policies(self) -> tuple[str, ...]:
        """The names of the policies."""
        return tuple(self.rules)

    @explaining_misuse
    def solve(self, **given: Unpack[Keywords]) -> Any:
        """Find the optimum, with its certificate.

        Parameters
        ----------
        method, solver, solver_options, time_limit, max_memory, seed
            The settings, as in `mdpopt.solve`.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> round(load(copy_example("bridge")[0]).solve(method="pi").objective, 4)
        1.7744
        """
        settings = Settings(**given)

        def run() -> Any:
            result = Kind.of(self.model).solve(self.problem, settings)
            if settings.names_a_solver and result.solver is None:
                notice(f"This policy is from the method {result.method}, without the solver.")
            return result

        return self._answer(settings, run)

    @explaining_misuse
    def evaluate(self, policy: object, **given: Unpack[Keywords]) -> Any:
        """Compute the figures of one policy, and list the limits that it breaks.

        Parameters
        ----------
        policy
            The name of one of the study's policies, or anything that `mdpopt.evaluate` takes.
        method, solver, solver_options, time_limit, max_memory, seed
            The settings, as in `mdpopt.solve`.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> load(copy_example("pavement")[0], {"sections": 4}).evaluate("uniform rule").method
        'evaluation'
        """
        settings = Settings(**given)
        named = {"policy": str(policy)} if isinstance(policy, str | os.PathLike) else {}

        def run() -> Any:
            if not (isinstance(policy, str) and policy in self.rules):
                return self._evaluate(policy, settings)
            with self.origin.naming(f"policy {policy!r}"):
                return self._evaluate(self.rules[policy], settings)

        return self._answer(settings, run, **named)

    def build_lp(self, *, max_memory: float | None = None) -> Any:
        """Write the study's LP as a Pyomo model; see `mdpopt.build_lp`.

        Parameters
        ----------
        max_memory : float, optional
            In GB, 8 by default.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> load(copy_example("bridge")[0]).build_lp().write("bridge.lp")
        """
        return Kind.of(self.model).build_lp(self.problem, max_memory)

    @property
    def notices(self) -> tuple[str, ...]:
        """What there was to say about the inputs."""
        return (*self.origin.notices, *self.problem.notices, *self._told)

    @property
    def inputs(self) -> Mapping[str, object]:
        """The question, as a report lists it."""
        return self.origin.inputs or self.problem.inputs

    def paths(self, policy: object, asked: int | None, runs: int, settings: Settings) -> Simulation:
        kind, shown = Kind.of(self.model), min(getattr(self.criterion, "horizon", 100), 100)
        periods = shown if asked is None else whole_number(asked, "periods", 1, MOST_STEPS)
        periods = min(periods, getattr(self.problem, "horizon", None) or periods)
        steps = periods * whole_number(runs, "runs", 1, MOST_STEPS)

        def run() -> Simulation:
            kind.require("simulate")
            require_memory(BYTES_PER_STEP * steps, f"{steps:,} steps", "Use fewer runs or periods.")
            followed: Any = self.rules.get(policy, policy) if isinstance(policy, str) else policy
            if policy is None:
                followed = kind.solve(self.problem, settings)
            elif isinstance(followed, Rule | str | os.PathLike | type) or has_sums(followed):
                followed = self._evaluate(followed, settings)
            if self.uncertainty is not None:
                notice("The paths follow the given probabilities, and not the opponent's.")
            paths = sample_paths(
                walks_of(kind, self.problem, followed), periods, runs, settings.seed
            )
            title = self.problem.model.describe()
            return Simulation(paths=paths, title=title, runs=runs, periods=periods)

        return self._run(settings, run, runs=runs, periods=periods)

    def _run(self, settings: Settings, run: Callable[[], A], **inputs: object) -> A:
        return monitored(settings, self.notices, run, **self.inputs, **inputs)

    def _answer(self, settings: Settings, run: Callable[[], Any], **inputs: object) -> Any:
        totals = partial(totals_of, Kind.of(self.model), self.problem, settings.seed)
        return self._run(settings, lambda: replace(run(), totals=totals), **inputs)

    def _evaluate(self, policy: object, settings: Settings) -> Any:
        kind = Kind.of(self.model)
        kind.require("evaluate")
        if isinstance(policy, str | os.PathLike):
            if (stored := kind.stored_policy(str(policy))) is None:
                raise ModelError(
                    f"{str(policy)!r} is neither a file nor a policy of "
                    f"{self.origin.name or 'this study'}, which has: "
                    f"{', '.join(map(repr, self.policies)) or 'none'}."
                    + ' Name each policy, as in policies={"mine": {state: action}}.'
                    * any(policy is each for each in self.rules.values())
                )
            policy = stored
        self._require_suitable(policy)
        if isinstance(policy, Rule):
            return policy.evaluate(self.problem, settings)
        if has_sums(policy):
            kind.require("PathLimit")
            return evaluate_sums(self.problem, table_of(policy))
        return kind.evaluate(self.problem, policy, settings)

    def _require_suitable(self, policy: object) -> None:
        if isinstance(policy, type):
            own = fields(policy) if is_dataclass(policy) else ()
            needed = ", ".join(f"{each.name}=..." for each in own if each.default is MISSING)
            raise ModelError(
                f"Give a rule, not its class: {policy.__name__}({needed}), with brackets."
            )
        if isinstance(policy, Rule) and not isinstance(self.model, policy.suits):
            raise ModelError(f"{policy!r} is no rule for a model of the kind {self.kind!r}.")

    def _checked(self, policies: object) -> dict[str, object]:
        if not isinstance(policies, Mapping) or not all(isinstance(key, str) for key in policies):
            raise ModelError(
                "policies maps names to policies, as in "
                f'policies={{"my rule": Grades(repair=[2, 3])}}, not {policies!r:.80}.'
            )
        for name, policy in policies.items():
            with Origin().naming(f"policy {name!r}"):
                self._require_suitable(policy)
        return dict(policies)

    def replaced(
        self, policies: Mapping[str, object] | None = None, origin: Origin | None = None
    ) -> "Study":
        """A copy with other policies, or another origin."""
        study = copy.copy(self)
        vars(study)["rules"] = self.rules if policies is None else self._checked(policies)
        vars(study)["origin"] = origin or self.origin
        return study
