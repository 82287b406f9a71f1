"""The field's baselines as named policies, and a stored policy."""

from dataclasses import dataclass
from typing import Any, ClassVar

from mdpopt.core.settings import Settings
from mdpopt.coupled.parts.problem import CoupledProblem, Relaxable, Sharing
from mdpopt.errors import ModelError
from mdpopt.experiments.kind import Kind
from mdpopt.experiments.rules import Rule
from mdpopt.files.policy_files import StoredPolicy


class DocumentedRule(Rule):
    """A rule that is its stored form, which the model's kind turns into a policy."""

    suits: ClassVar[Any] = Sharing

    def document(self) -> dict[str, Any]:
        raise NotImplementedError

    def evaluate(self, problem: CoupledProblem, settings: Settings) -> Any:
        return Kind.of(problem.model).evaluate(problem, Documented(self.document()), settings)


@dataclass(frozen=True)
class Documented:
    """A policy as `result.json` holds it."""

    document: Any


@dataclass(frozen=True)
class Lookahead(DocumentedRule):
    """The policy that a large `Coupled` model, fleet or group gets, as a rule for any size.

    In each period it solves a knapsack on the parts' own values, in which later uses of the
    resources count at the prices of the weakly coupled LP. Its parameters are tuned by simulation.

    Examples
    --------
    >>> from mdpopt import Lookahead, copy_example, load
    >>> load(copy_example("workshop")[0]).evaluate(Lookahead()).violations
    ()
    """

    suits: ClassVar[Any] = Relaxable

    def document(self) -> dict[str, Any]:
        return {"type": "tuned"}


@dataclass(frozen=True)
class Myopic(DocumentedRule):
    """The rule for a `Coupled` model that looks one period ahead.

    Within the resources, it minimises this period's cost plus the discounted expectation of each
    part's least cost in the next.

    Examples
    --------
    >>> from mdpopt import Myopic, copy_example, load
    >>> load(copy_example("workshop")[0]).evaluate(Myopic()).violations
    ()
    """

    def document(self) -> dict[str, Any]:
        return {"type": "myopic"}


@dataclass(frozen=True)
class Whittle(DocumentedRule):
    """Whittle's index rule for a `Coupled` model whose parts have two actions in each state.

    It serves the parts in falling order of index while that is positive and the resource lasts, or
    further if `at_least` requires it. Ties go to the earlier part.

    Parameters
    ----------
    metric : str
        That of a `Resource`. The rule does not heed any other.

    Examples
    --------
    >>> from mdpopt import Whittle, copy_example, load
    >>> load(copy_example("workshop")[0]).evaluate(Whittle("crew")).violations
    ()
    """

    metric: str

    def __post_init__(self) -> None:
        if not isinstance(self.metric, str):
            raise ModelError(
                f'Name a resource\'s metric, as in Whittle("crew"), not {self.metric!r:.80}.'
            )

    def document(self) -> dict[str, Any]:
        return {"type": "whittle", "metric": self.metric}


class StoredCoupledPolicy(StoredPolicy):
    def evaluate(self, problem: Any, settings: Settings) -> Any:
        own = (self.result or {}).get("policy_function")
        policy = Documented(own) if own else self
        try:
            return Kind.of(problem.model).evaluate(problem, policy, settings)
        except ModelError as error:
            named = self.file.name in str(error)
            raise type(error)(f"{self.file.name}: " * (not named) + str(error)) from None
