"""Print a summary. Labels go in as plain text, never as markup."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mdpopt.report.summary import Grid, Summary, figure, printable


def _console() -> Console:
    # A pipe has no width to respect, and a wrapped cell is hard to search for.
    width = None if sys.stdout.isatty() else 400
    return Console(highlight=False, markup=False, emoji=False, width=width)


def print_grid(grid: Grid, console: Console | None = None) -> None:
    console = console or _console()
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, numeric in zip(grid.header, grid.numeric_columns, strict=True):
        table.add_column(
            Text(printable(name)), justify="right" if numeric else "left", overflow="fold"
        )
    for row in grid.rows:
        table.add_row(*(Text(printable(figure(cell))) for cell in row))
    if grid.title:
        console.print(Text(printable(grid.title), style="bold"))
    console.print(table)
    if grid.note:
        console.print(Text(printable(grid.note), style="dim"))


def print_summary(summary: Summary) -> None:
    console = _console()
    console.print(Text(printable(summary.title)))
    for number, finding in enumerate(summary.findings):
        console.print(Text(printable(finding), style="" if number else "bold"))
    for grid in summary.grids:
        console.print()
        print_grid(grid, console)
    if summary.checks:
        console.print()
    for line in summary.checks:
        console.print(Text(printable(line)))
