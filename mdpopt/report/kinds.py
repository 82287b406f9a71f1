"""`summarise`, with every kind of answer registered."""

from mdpopt.report import results  # noqa: F401
from mdpopt.report.summary import summarise

__all__ = ["summarise"]
