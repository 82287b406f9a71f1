"""Write an answer's files and plots."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from mdpopt.core.answers import Answer
from mdpopt.files.saving import save_data
from mdpopt.report.canvas import house_style, png_of
from mdpopt.report.kinds import figures_of
from mdpopt.tables.writer import whole_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plots(result: Answer) -> dict[str, "Figure"]:
    """The Matplotlib figures that `--out` writes, by name."""
    with house_style():
        return figures_of(result)


def save(result: Answer, folder: str | os.PathLike[str]) -> list[Path]:
    """Write what `--out` does: the tables as CSV, `result.json`, and the plots."""
    paths = save_data(result, folder)
    for name, figure in plots(result).items():
        paths.append(Path(folder) / f"{name}.png")
        with whole_file(paths[-1]) as scratch:
            scratch.write_bytes(png_of(figure))
    return paths
