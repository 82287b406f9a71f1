"""The general MDP, and its builders."""

from mdpopt.mdp import kind

__all__ = ["kind"]
