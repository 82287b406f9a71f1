"""The kind `mdp`."""

from typing import Any, ClassVar

from mdpopt.core.criteria import Criterion, FiniteHorizon
from mdpopt.errors import ModelError
from mdpopt.experiments.kind import Kind
from mdpopt.files.policy_files import StoredPolicy
from mdpopt.mdp.model import MDP
from mdpopt.mdp.stages import Stages


class MDPKind(Kind):
    name = "mdp"
    model_type: ClassVar[Any] = MDP
    stored_policy = StoredPolicy.at


class StagesKind(MDPKind):
    model_type = (list, tuple)

    def problem(self, model: Any, criterion: Criterion | None, **asked: Any) -> Any:
        if not model:
            raise ModelError("The list of models is empty. Give an MDP for each period.")
        stages, count = Stages(model), len(model)
        criterion = FiniteHorizon(count) if criterion is None else criterion
        if not isinstance(criterion, FiniteHorizon) or criterion.horizon != count:
            raise ModelError(
                f"There is a model for each of {count:,} periods, so the criterion must be "
                f"FiniteHorizon({count}), not {criterion!r}."
            )
        return super().problem(stages, criterion, **asked)
