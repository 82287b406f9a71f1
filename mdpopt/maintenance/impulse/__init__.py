"""Repair in continuous time: when to repair, and how far.

After Kurino, Kobayashi and Watanabe, "The optimal repairing rules under uncertainty".
"""

from mdpopt.maintenance.impulse import kind

__all__ = ["kind"]
