"""The kind `mdp`."""

from mdpopt.experiments.kind import Kind
from mdpopt.experiments.rules import Rule
from mdpopt.files.policy_files import StoredPolicy
from mdpopt.mdp.model import MDP


class MDPKind(Kind):
    name, model_type = "mdp", MDP

    def stored_policy(self, name: str) -> Rule | None:
        return StoredPolicy.at(name)
