"""A policy that is a function is stored as a table of its parameters."""

from typing import TYPE_CHECKING, Any

from mdpopt.core.axes import as_pandas
from mdpopt.results.result import Result
from mdpopt.tables.decoding import FileContent

if TYPE_CHECKING:
    from mdpopt.tables.headers import Layout
    from mdpopt.tables.table import Table


def parameters_in(policy: object) -> Any:
    """A result's columns of parameters, or a frame that may hold some; otherwise None."""
    if isinstance(policy, Result):
        return policy.policy_function
    return frame if getattr(frame := as_pandas(policy), "ndim", 1) == 2 else None


def stored_table(source: Any, layout: "Layout") -> "Table | None":
    """From a file, a frame or columns. None if it lacks the columns that the layout requires."""
    import pandas as pd

    from mdpopt.tables.reader import read_table

    try:
        return read_table(
            source if isinstance(source, FileContent) else pd.DataFrame(source), layout
        )
    except ValueError:
        return None
