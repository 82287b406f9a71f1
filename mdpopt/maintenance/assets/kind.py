"""What the kinds of graded asset add to any kind."""

from collections.abc import Collection

from mdpopt.core.problem import Problem
from mdpopt.core.results import Result
from mdpopt.experiments.kind import Kind


class AssetKind(Kind):
    def simulate_grades(
        self, problem: Problem, grades: Collection[int], seed: int
    ) -> Result | None:
        """The rule that repairs these grades, for a kind that can be too large to list."""
        return None
