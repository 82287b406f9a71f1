"""The maintenance models and the papers' rules. Each name loads on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mdpopt.maintenance.assets.deterioration import Deterioration
    from mdpopt.maintenance.assets.repairs import Repair
    from mdpopt.maintenance.assets.rules import Grades
    from mdpopt.maintenance.bridge.model import Bridge
    from mdpopt.maintenance.fleet.classes import AssetClass
    from mdpopt.maintenance.fleet.model import Fleet
    from mdpopt.maintenance.fleet.rules import DoNothing, WorstFirst
    from mdpopt.maintenance.group.model import Group
    from mdpopt.maintenance.group.rules import Preventive, Units
    from mdpopt.maintenance.impulse.kind import Impulse
    from mdpopt.maintenance.impulse.model import RepairCost, UserCost
    from mdpopt.maintenance.impulse.rules import IgnoreUncertainty, Levels
    from mdpopt.maintenance.pavement.model import Pavement
    from mdpopt.maintenance.pavement.rules import Zones
    from mdpopt.maintenance.portfolio.model import Component, Portfolio, Target

_HOMES = {
    "AssetClass": "fleet.classes",
    "Bridge": "bridge.model",
    "Component": "portfolio.model",
    "Deterioration": "assets.deterioration",
    "DoNothing": "fleet.rules",
    "Fleet": "fleet.model",
    "Grades": "assets.rules",
    "Group": "group.model",
    "IgnoreUncertainty": "impulse.rules",
    "Impulse": "impulse.kind",
    "Levels": "impulse.rules",
    "Pavement": "pavement.model",
    "Portfolio": "portfolio.model",
    "Preventive": "group.rules",
    "Repair": "assets.repairs",
    "RepairCost": "impulse.model",
    "Target": "portfolio.model",
    "Units": "group.rules",
    "UserCost": "impulse.model",
    "WorstFirst": "fleet.rules",
    "Zones": "pavement.rules",
}

__all__ = [
    "AssetClass",
    "Bridge",
    "Component",
    "Deterioration",
    "DoNothing",
    "Fleet",
    "Grades",
    "Group",
    "IgnoreUncertainty",
    "Impulse",
    "Levels",
    "Pavement",
    "Portfolio",
    "Preventive",
    "Repair",
    "RepairCost",
    "Target",
    "Units",
    "UserCost",
    "WorstFirst",
    "Zones",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mdpopt.maintenance' has no attribute {name!r}")
    return getattr(import_module(f"mdpopt.maintenance.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
