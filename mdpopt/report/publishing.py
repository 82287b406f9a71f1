"""Write an answer's files and plots."""

import os
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from mdpopt.core.answers import Answer
from mdpopt.files.saving import AnswerJson, save_tables
from mdpopt.monitor import checkpoint, if_time_allows
from mdpopt.report.canvas import house_style, png_of
from mdpopt.report.kinds import figures_of
from mdpopt.tables.writer import whole_file, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULT_FILE = "result.json"
SECONDS_TO_START_DRAWING = 1.0


def plots(result: Answer) -> dict[str, "Figure"]:
    """The Matplotlib figures that `--out` writes, by name."""
    checkpoint(SECONDS_TO_START_DRAWING)
    with house_style():
        return figures_of(result)


def save_plots(result: Answer, folder: Path) -> list[Path]:
    paths = []
    with if_time_allows("all the plots"):
        for name, figure in plots(result).items():
            with whole_file(folder / f"{name}.png") as scratch:
                scratch.write_bytes(png_of(figure))
            paths.append(folder / f"{name}.png")
    return paths


def save(result: Answer, folder: str | os.PathLike[str]) -> list[Path]:
    """Write what `--out` does: the tables as CSV, `result.json`, and the plots."""
    paths = [*save_tables(result, Path(folder)), Path(folder) / RESULT_FILE]
    with closing(AnswerJson(result)) as text:
        write_text(paths[-1], text.pieces(result))
    return paths + save_plots(result, Path(folder))
