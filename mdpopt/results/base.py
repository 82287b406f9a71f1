"""What every kind of result can do: be JSON, tables and a notebook cell."""

import html
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.policy import PolicyTable, policy_columns
from mdpopt.errors import ModelError, NoSuchTableError
from mdpopt.steps import Step

if TYPE_CHECKING:
    import pandas as pd

RESULT_FORMAT = 1
Chunks = Iterator[Mapping[str, Sequence[Any]]]
"""A table, as runs of rows that are each given by column."""
Table = Callable[[], Chunks]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BaseResult:
    """What every kind of result can do."""

    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    readings: tuple[str, ...] = ()
    """What was made of each table that was read."""
    inputs: Mapping[str, Any] = field(default_factory=dict)
    route: tuple[Step, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of the JSON, which only some methods give. They are attributes too."""

    format = RESULT_FORMAT

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("details", ()):
            raise AttributeError(f"This {type(self).__name__} has no {name!r}.")
        return self.details[name]

    def __repr__(self) -> str:
        shown = {**self.gist(), **({"notices": self.notices} if self.notices else {})}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"

    def gist(self) -> Mapping[str, object]:
        """What `repr` shows."""
        raise NotImplementedError

    def _fields(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def document(self) -> dict[str, Any]:
        """The JSON keys of this kind. Large mappings may be lazy."""
        raise NotImplementedError

    def tables(self) -> Mapping[str, Table]:
        """The tables of this kind by name, the main one first, each in chunks of columns."""
        raise NotImplementedError

    def tables_on_request(self) -> Mapping[str, Table]:
        """Those that only `to_frame` makes, as they may be far larger."""
        return {}

    def number_formats(self) -> Mapping[str, Mapping[str, str]]:
        """By table and column, a spreadsheet's format. These tables come first in a workbook."""
        return {}

    def editable_files(self) -> Mapping[str, str | Table]:
        """Texts or tables, by file name, that the user is meant to go on with."""
        return {}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain_json(document_of(self))

    def to_frame(self, table: str | None = None) -> "pd.DataFrame":
        """Give one of the result's tables as a DataFrame.

        Parameters
        ----------
        table : str, optional
            The name under which `--out` writes it, such as "values". The default is the main one.
            A policy's result also has "occupancy" and "q_values".
        """
        import pandas as pd

        tables = {**self.tables(), **self.tables_on_request()}
        if table is not None and table not in tables:
            raise NoSuchTableError(f"There is no table {table!r}. There are: {', '.join(tables)}.")
        chunks = tables[table or next(iter(tables))]()
        return pd.concat(map(pd.DataFrame, chunks), ignore_index=True)

    def _repr_html_(self) -> str:
        import pandas as pd

        rows = "".join(
            f"<tr><th>{html.escape(key)}</th><td>{html.escape(str(value))}</td></tr>"
            for key, value in scalars_of(self).items()
            if value is not None
        )
        told = "".join(f"<p><b>Notice:</b> {html.escape(text)}</p>" for text in self.notices)
        frames = [pd.DataFrame(next(chunks())) for chunks in list(self.tables().values())[:1]]
        return f"{told}<table>{rows}</table>" + "".join(f.to_html(max_rows=40) for f in frames)


def require_result(given: object, call: str) -> None:
    if not isinstance(given, BaseResult):
        raise ModelError(f"Expected a result, as in {call}, not {type(given).__name__}.")


def closing_keys(answer: BaseResult) -> dict[str, Any]:
    readings = {"readings": list(answer.readings)} if answer.readings else {}
    told = {"notices": list(answer.notices), **readings}
    return {"route": answer.route, "seconds": answer.seconds, **told}


def document_of(answer: BaseResult) -> dict[str, Any]:
    return {"format": RESULT_FORMAT, **answer.document(), **closing_keys(answer)}


def scalars_of(answer: BaseResult) -> dict[str, Any]:
    """The keys of the JSON that hold one value, with the certificate's among them."""
    document = document_of(answer)
    document |= document.get("certificate") or {}
    scalar = (str, int, float, bool)
    return {k: v for k, v in document.items() if isinstance(v, scalar) and k != "format"}


def own_fields(answer: BaseResult, base: type = BaseResult) -> dict[str, Any]:
    """The fields that a kind adds to those of its base."""
    shared = {each.name for each in fields(base)}
    return {x.name: getattr(answer, x.name) for x in fields(answer) if x.name not in shared}


def flattened(row: Mapping[str, Any]) -> dict[str, Any]:
    """With a cell of its own for each parameter, metric and figure of `cap_overrun`."""
    prefixes = {"parameters": "", "cap_overrun": "cap_overrun_", "metrics": "metric_"}
    prefixes |= {"limits": "limit_"} if isinstance(row.get("limits"), Mapping) else {}
    cells = {key: value for key, value in row.items() if key not in prefixes}
    return cells | {p + k: x for key, p in prefixes.items() for k, x in row.get(key, {}).items()}


def by_columns(**columns: Sequence[Any]) -> Table:
    return lambda: iter([columns])


def one_chunk(rows: Sequence[Mapping[str, Any]]) -> Table:
    """A small table, given by rows, in the form that `BaseResult.tables` returns."""
    flat = list(map(flattened, rows))
    keys = dict.fromkeys(key for row in flat for key in row)

    def cell(value: Any) -> Any:
        return "; ".join(map(str, value)) if isinstance(value, list | tuple) else value

    return lambda: iter([{key: [cell(row.get(key)) for row in flat] for key in keys}])


def _by_state_and_action(policy: PolicyTable, column: str) -> Iterator[dict[str, dict[str, Any]]]:
    for columns in policy_columns(policy):
        chunk: dict[str, dict[str, Any]] = {}
        entries = zip(columns["state"], columns["action"], columns[column], strict=True)
        for state, action, value in entries:
            chunk.setdefault(state, {})[action] = value
        yield chunk


@dataclass(frozen=True)
class LazyMapping:
    """A JSON object too large to hold at once."""

    chunks: Callable[[], Iterator[Mapping[str, Any]]]
    size: int

    @classmethod
    def of(cls, policy: PolicyTable, column: str = "probability") -> "LazyMapping":
        return cls(lambda: _by_state_and_action(policy, column), len(policy))


def plain_json(value: Any) -> Any:
    if isinstance(value, LazyMapping):
        return {key: item for chunk in value.chunks() for key, item in chunk.items()}
    if isinstance(value, Mapping):
        return {key: plain_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
