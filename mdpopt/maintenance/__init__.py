"""The maintenance models, for use from Python."""

from mdpopt.maintenance.bridge import Bridge
from mdpopt.maintenance.deterioration import Deterioration
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.impulse.model import Impulse, RepairCost, UserCost
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.repairs import Repair

__all__ = [
    "Bridge",
    "Deterioration",
    "Group",
    "Impulse",
    "Pavement",
    "Repair",
    "RepairCost",
    "UserCost",
]
