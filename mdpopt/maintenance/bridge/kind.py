"""The kind `bridge`."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

from mdpopt.core.problem import Problem
from mdpopt.experiments.planning import Plan
from mdpopt.files.policy_files import StoredPolicy
from mdpopt.maintenance.assets.kind import AssetKind
from mdpopt.maintenance.bridge.model import Bridge


class BridgeKind(AssetKind):
    name, model_type = "bridge", Bridge
    lacks: ClassVar = {"year": AssetKind.lacks["year"]}
    stored_policy = StoredPolicy.at

    def plan(
        self, problem: Problem, survey: Any, basis: Callable[[], Any], seed: int, year: Any
    ) -> Plan:
        from mdpopt.maintenance.bridge.survey import plan_for  # loads pandas

        return plan_for(cast(Bridge, problem.model), survey, basis, seed)
