"""MDPs that share resources: solved exactly as one product, or bounded and given a policy.

docs/developing.md has a map of this folder.
"""

from mdpopt.coupled import kind

__all__ = ["kind"]
