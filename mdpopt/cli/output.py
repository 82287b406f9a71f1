"""Run a command's work with progress, and send its answer where the options say."""

import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from mdpopt.cli.options import Options
from mdpopt.cli.progress import ProgressDisplay
from mdpopt.errors import ModelError
from mdpopt.monitor import collect_notices, watch_progress

if TYPE_CHECKING:
    from mdpopt.core.answers import Answer

TERMINAL_ROWS = 20


def tell(kind: str, text: str) -> None:
    from mdpopt.report.summary import printable

    print(f"{kind}: " + "\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def tell_notices(notices: Iterable[str]) -> None:
    for text in dict.fromkeys(notices):
        tell("Notice", text)


def print_json(document: Any) -> None:
    from mdpopt.files.saving import json_pieces

    sys.stdout.writelines(json_pieces(document))
    print()


def deliver(options: Options, work: Callable[[], "Answer"]) -> None:
    from mdpopt.core.answers import document_of
    from mdpopt.report.publishing import save

    if options.out and options.out.exists() and not options.out.is_dir():
        raise ModelError(f"--out takes a folder, and {options.out} is a file.")
    if options.report and options.report.suffix.lower() not in (".html", ".htm"):
        raise ModelError(f"--report takes a name that ends in .html, not {options.report}.")
    with ProgressDisplay() as display, watch_progress(display), collect_notices() as notices:
        answer = work()
        written = save(answer, options.out) if options.out else []
        if options.report:
            from mdpopt.report.page import write_report

            write_report(answer, options.report)
            written.append(options.report)
    tell_notices([*notices, *answer.notices])
    if options.json:
        print_json(document_of(answer))
    else:
        from mdpopt.report.kinds import summary_of
        from mdpopt.report.terminal import print_summary

        print_summary(summary_of(answer, TERMINAL_ROWS))
    if written:
        tell("Wrote", ", ".join(map(str, written)))
