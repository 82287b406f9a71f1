"""A group of identical facilities, described by the count in each grade.

After Fukuyama, "Optimal Management Policies for Infrastructure Facilities
Considering Annual Cost Leveling".
"""

from mdpopt.maintenance.group import kind

__all__ = ["kind"]
