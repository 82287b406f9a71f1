"""Run a command's work with progress, and send its answer where the options say."""

import json
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdpopt.cli import process
from mdpopt.cli.options import Options
from mdpopt.display import showing_progress
from mdpopt.errors import ModelError
from mdpopt.monitor import (
    NO_ANSWER,
    allowance,
    collect_notices,
    if_time_allows,
    writing,
)

if TYPE_CHECKING:
    from mdpopt.core.base_result import BaseResult
    from mdpopt.files.saving import ResultJson

TERMINAL_ROWS = 20


def tell(kind: str, text: str) -> None:
    from mdpopt.report.summary import printable

    print(f"{kind}: " + "\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def tell_notices(notices: Iterable[str]) -> None:
    for text in dict.fromkeys(notices):
        tell("Notice", text)


def print_json(document: Any) -> None:
    from mdpopt.files.saving import json_text

    process.print_pieces([json_text(document), "\n"])


def tell_failure(status: str, message: str, as_json: bool) -> None:
    tell(status.capitalize(), message)
    if as_json:
        process.print_pieces([json.dumps({"status": status, "message": message}), "\n"])


def deliver(options: Options, work: Callable[[], "BaseResult"], per_run: bool = False) -> None:
    """The time limit covers the command from its start, unless it holds `per_run` of a sweep."""
    if options.out and options.out.exists() and not options.out.is_dir():
        raise ModelError(f"--out takes a folder, and {options.out} is a file.")
    if options.report and options.report.suffix.lower() not in (".html", ".htm"):
        raise ModelError(f"--report takes a name that ends in .html, not {options.report}.")
    copies = 2 if options.out else int(options.json)
    limit = None if per_run else options.time_limit
    with ExitStack() as files:
        with (
            allowance(limit, spent=process.seconds(), copies=copies) as deadline,
            showing_progress(),
            collect_notices() as notices,
        ):
            with process.watchdog(deadline, lambda: tell_failure("error", NO_ANSWER, options.json)):
                answer = work()

            def finished() -> "BaseResult":
                told = tuple(dict.fromkeys([*answer.notices, *notices]))
                return replace(answer, seconds=process.seconds(), notices=told)

            with writing():
                from mdpopt.core.base_result import document_of
                from mdpopt.files.saving import ResultJson
                from mdpopt.report.results import summarise

                document_of(answer)  # works out the lazy figures, so that `seconds` counts them
                text = files.enter_context(closing(ResultJson(answer))) if copies else None
                written = _write_files(options, finished, text)
                summary = None if options.json else summarise(finished(), TERMINAL_ROWS)
        tell_notices(finished().notices)
        if summary:
            from mdpopt.report.terminal import print_summary

            print_summary(summary)
        elif text:
            process.print_pieces(text.pieces(finished()))
    if written:
        tell("Wrote", ", ".join(map(str, written)))


def _write_files(
    options: Options, finished: Callable[[], "BaseResult"], text: "ResultJson | None"
) -> list[Path]:
    from mdpopt.files.saving import RESULT_FILE, save_plots, save_tables
    from mdpopt.tables.writer import write_text

    answer, written = finished(), []
    if options.out:
        written += save_tables(answer, options.out)
    try:
        if options.report:
            from mdpopt.report.page import write_report

            with if_time_allows("the report"):
                write_report(finished(), options.report)
                written.append(options.report)
        if options.out:
            written += save_plots(answer, options.out)
    finally:
        if options.out and text:
            written.append(options.out / RESULT_FILE)
            write_text(written[-1], text.pieces(finished()))
    return written
