"""A bridge component whose repair is partly irreversible.

After Kaito, Yasuda, Kobayashi and Owada, "Optimal maintenance strategies of bridge
components with an average cost minimizing principles".
"""

from mdpopt.maintenance.bridge import kind

__all__ = ["kind"]
