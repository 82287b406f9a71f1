"""What the kinds of graded asset add to any kind."""

from collections.abc import Collection
from typing import ClassVar

from mdpopt.core.problem import Problem
from mdpopt.experiments.kind import NO_UNCERTAINTY, Kind
from mdpopt.results.result import Result


class AssetKind(Kind):
    lacks: ClassVar = {
        "year": "It is planned for its first period only, so give no year. For a later one, use "
        "result.action(state, period).",
        **NO_UNCERTAINTY,
    }

    def simulate_grades(
        self, problem: Problem, grades: Collection[int], seed: int
    ) -> Result | None:
        """The rule that repairs these grades, for a kind that can be too large to list."""
        return None
