"""One self-contained HTML page for any answer."""

import base64
import os
import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mdpopt.report.canvas import png_of
from mdpopt.report.results import plots, summarise
from mdpopt.report.summary import Grid, cut, figure, printable
from mdpopt.results.base import BaseResult, require_result, scalars_of
from mdpopt.tables.writer import write_text

PAGE_ROWS = 2_000
PACKAGES = ("mdpopt", "pyomo", "highspy", "numpy", "scipy")


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, list) and any(isinstance(item, Mapping | list) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flattened(item, f"{key}{key and '.'}{name}")
    elif value is not None:
        yield key, str(value)[:500]


def _versions(result: BaseResult) -> list[tuple[str, str]]:
    rows = [("Python", platform.python_version()), *((name, version(name)) for name in PACKAGES)]
    solver = scalars_of(getattr(result, "optimal", None) or getattr(result, "basis", result)).get(
        "solver"
    )
    if solver and solver != "highs":
        from mdpopt.lp.external import version_of

        rows.append((solver, version_of(solver) or "unknown"))
    return rows


def write_report(result: BaseResult, path: str | os.PathLike[str]) -> None:
    """Write one self-contained HTML page: the answer in words, tables, plots, inputs and versions.

    Parameters
    ----------
    result
        What `solve`, `evaluate`, `compare`, `frontier`, `plan`, `sweep` or `fit` returned.
    path : path
        The page to write.

    Examples
    --------
    >>> import mdpopt
    >>> result = mdpopt.load(mdpopt.copy_example("bridge")[0]).solve()
    >>> mdpopt.write_report(result, "bridge.html")
    """
    import jinja2

    require_result(result, 'write_report(compare(study), "page.html")')
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["text"] = lambda value: printable(figure(value))
    template = environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8"))
    inputs = cut("Inputs", ("key", "value"), list(_flattened(result.inputs)), PAGE_ROWS)
    page = template.render(
        summary=summarise(result, PAGE_ROWS),
        images={
            name: base64.b64encode(png_of(each)).decode() for name, each in plots(result).items()
        },
        notices=result.notices,
        readings=result.readings,
        closing=[inputs] * bool(inputs.rows)
        + [Grid("Versions", ("package", "version"), _versions(result))],
    )
    write_text(Path(path), [page])
