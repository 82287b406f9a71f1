"""A loaded model file, and what can be asked of it."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdpopt.api import evaluate_mixture, monitored, require_room, solve_problem
from mdpopt.core.criteria import Criterion
from mdpopt.core.limits import Limit
from mdpopt.core.model import Model
from mdpopt.core.policy_forms import as_mixture
from mdpopt.core.problem import Problem
from mdpopt.core.results import Result, function_of
from mdpopt.core.settings import Settings
from mdpopt.editable_lp import LinearProgram
from mdpopt.errors import ModelError
from mdpopt.files.documents import Document, Folder
from mdpopt.files.policy_files import StoredPolicy, evaluate_stored_rule
from mdpopt.maintenance.strategies import Strategy


@dataclass(frozen=True)
class Origin:
    """All that a study was built from."""

    name: str
    document: Document
    folder: Folder
    notices: list[str] = field(default_factory=list)

    @property
    def inputs(self) -> dict[str, object]:
        return {"file": Path(self.name).name, "model": self.document}

    @contextmanager
    def naming(self, key: str = "") -> Iterator[None]:
        """Put the file, and the key if given, before any error that names no file yet."""
        try:
            yield
        except ModelError as error:
            files = (self.name, *(file.name for file in self.folder.contents.values()))
            if str(error).startswith(files):
                raise
            raise type(error)(f"{self.name}: {key}{key and ': '}{error}") from error


@dataclass(frozen=True, eq=False)
class Study(ABC):
    """What `load` returns. The keywords of its methods are those of `mdpopt.solve`."""

    _origin: Origin = field(repr=False)

    @property
    def kind(self) -> str:
        return str(self._origin.document["kind"])

    @property
    def policies(self) -> tuple[str, ...]:
        """The names of the `[[policies]]` entries."""
        return ()

    def solve(self, **options: Any) -> Any:
        """Takes method, solver, solver_options, time_limit, max_memory and seed."""
        settings = Settings(**options)
        return monitored(
            settings, self._notices, lambda: self._solve(settings), **self._origin.inputs
        )

    def evaluate(self, policy: object, **options: Any) -> Any:
        """`policy` is an entry's name, a stored policy's path, or as for `mdpopt.evaluate`."""
        settings = Settings(**options)
        named = {"policy": str(policy)} if isinstance(policy, str | os.PathLike) else {}
        inputs = self._origin.inputs | named
        return monitored(
            settings, self._notices, lambda: self._evaluate(policy, settings), **inputs
        )

    @abstractmethod
    def build_lp(self, *, max_memory: float | None = None) -> Any:
        """The LP, with its Pyomo `model` and a `write(path)` method."""

    @property
    def _notices(self) -> tuple[str, ...]:
        return tuple(self._origin.notices)

    @abstractmethod
    def _solve(self, settings: Settings) -> Any: ...

    @abstractmethod
    def _evaluate(self, policy: object, settings: Settings) -> Any: ...

    def _policy_file(self, policy: str | os.PathLike[str]) -> str:
        if not os.path.exists(policy):
            names = ", ".join(map(repr, self.policies)) or "none"
            raise ModelError(
                f"{str(policy)!r} is neither a file nor a policy of {self._origin.name}, "
                f"which has: {names}."
            )
        return str(policy)


def origin_of(study: Study) -> Origin:
    return study._origin


@dataclass(frozen=True, eq=False)
class FiniteStudy(Study):
    _problem: Problem = field(repr=False)
    _strategies: Mapping[str, Strategy] = field(repr=False)

    @property
    def model(self) -> Model:
        return self._problem.model

    @property
    def criterion(self) -> Criterion:
        return self._problem.criterion

    @property
    def limits(self) -> tuple[Limit, ...]:
        return self._problem.limits

    @property
    def policies(self) -> tuple[str, ...]:
        return tuple(self._strategies)

    @property
    def _notices(self) -> tuple[str, ...]:
        return (*self._origin.notices, *self._problem.notices)

    def _solve(self, settings: Settings) -> Result:
        return solve_problem(self._problem, settings)

    def _evaluate(self, policy: object, settings: Settings) -> Result:
        problem = self._problem
        if isinstance(policy, str) and policy in self._strategies:
            with self._origin.naming(f"policy {policy!r}"):
                return self._strategies[policy].evaluate(problem, settings)
        if isinstance(policy, str | os.PathLike):
            stored = StoredPolicy(self._policy_file(policy), Folder(Path()))
            return stored.evaluate(problem, settings)
        rule = function_of(policy) if isinstance(policy, Result) else None
        if result := evaluate_stored_rule(problem, rule and rule.columns(), settings.seed):
            return result
        require_room(problem)
        return evaluate_mixture(problem, as_mixture(problem.model, policy))

    def build_lp(self, *, max_memory: float | None = None) -> LinearProgram:
        return LinearProgram(self._problem, max_memory)


def study_problem(study: FiniteStudy) -> Problem:
    return study._problem


def notices_of(study: Study) -> tuple[str, ...]:
    return study._notices


def strategies_of(study: FiniteStudy) -> Mapping[str, Strategy]:
    return study._strategies
