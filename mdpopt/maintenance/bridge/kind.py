"""The kind `bridge`."""

from collections.abc import Callable
from typing import Any, cast

from mdpopt.core.problem import Problem
from mdpopt.experiments.planning import Plan
from mdpopt.experiments.rules import Rule
from mdpopt.files.policy_files import StoredPolicy
from mdpopt.maintenance.assets.kind import AssetKind
from mdpopt.maintenance.bridge.model import Bridge


class BridgeKind(AssetKind):
    name, model_type = "bridge", Bridge

    def stored_policy(self, name: str) -> Rule | None:
        return StoredPolicy.at(name)

    def plan(self, problem: Problem, survey: Any, basis: Callable[[], Any], seed: int) -> Plan:
        from mdpopt.maintenance.bridge.survey import plan_for  # loads pandas

        return plan_for(cast(Bridge, problem.model), survey, basis, seed)
