"""Terminal values where the states cannot be listed: a value for each grade, and a rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.model import AssetModel
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.checks import number_from
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.solving.run import fits

PROBES = 100


@dataclass(frozen=True, eq=False)
class Closing:
    model: AssetModel
    due: int | None
    """The period, from 0, after which they count; None if there are none."""
    by_grade: Vector
    """For one asset. Bounds and policies see only this part."""
    of_state: Callable[[tuple[int, ...]], float] | None = None
    least_rest: float | None = 0.0
    """The least that a state's value exceeds its sum by grade; None for a user's function."""

    @classmethod
    def of(cls, problem: Problem) -> "Closing":
        model, given = problem.model, getattr(problem.criterion, "terminal", None)
        assert isinstance(model, AssetModel)
        none, due = np.zeros(model.grades - 1), problem.criterion.periods - 1
        if given is None:
            return cls(model, None, none)
        if (by_grade := model.terminal_by_grade(given)) is not None:
            return cls(model, due, by_grade)
        if is_listed := fits(problem):  # then they may have any form
            assert problem.terminal is not None
            given = partial(model.value_of, table := problem.terminal.values)
        if callable(given):
            value, least = partial(_value, given), None
            pure = model.n_assets * np.eye(len(none), model.grades, dtype=np.int64)
            sums = np.array([value(model.state_with(counts)) for counts in pure])
            if is_listed:
                least = float((table - model.post_state_shares[:, :-1] @ sums).min())
            return cls(model, due, sums / model.n_assets, value, least)
        if not isinstance(given, Mapping):
            raise ModelError(
                f"terminal: a model this large takes {len(none)} values, one for an asset in each "
                "grade but the worst; or a mapping from states, or a function of the state."
            )
        known = dict[tuple[int, ...], float]()
        for state in given:
            try:
                key = model.post_state_of(model.state_label(state))
            except ModelError as error:
                raise ModelError(f"terminal: {error}") from None
            known[key] = known.get(key, 0.0) + number_from(given.get, (state,), "terminal")
        return cls(model, due, none, partial(_listed, known), min([0.0, *known.values()]))

    def values(self, period: int, states: Callable[[], Indices], shares: Vector) -> Vector | None:
        """For rows of post-decision states, and of their shares by grade."""
        if period != self.due:
            return None if self.due is None else np.zeros(len(shares))
        if self.of_state is None:
            return self.model.n_assets * shares[:, :-1] @ self.by_grade
        return np.array([self.of_state(tuple(state)) for state in states().tolist()])

    @property
    def seems_additive(self) -> bool:
        """Whether a function is its sum by grade on random states, from even mixes to pure ones."""
        model, rng = self.model, np.random.default_rng(0)
        assert self.of_state is not None
        for evenness in np.geomspace(0.02, 20, PROBES):
            shares = np.append(rng.dirichlet(np.full(len(self.by_grade), evenness)), 0)
            counts = rng.multinomial(model.n_assets, shares)
            terms = counts[:-1] * self.by_grade
            rest = self.of_state(model.state_with(counts, rng)) - terms.sum()
            if abs(rest) > CLOSE * model.n_assets * np.abs(self.by_grade).max():
                return False
        return True


def _value(function: Callable[..., Any], state: tuple[int, ...]) -> float:
    return number_from(function, (state,), "terminal")


def _listed(known: Mapping[tuple[int, ...], float], state: tuple[int, ...]) -> float:
    return known.get(state, 0.0)
