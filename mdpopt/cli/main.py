"""The entry point: turn every failure into a message and an exit code."""

import gc
import os
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from mdpopt.cli import process
from mdpopt.cli.commands import app
from mdpopt.cli.output import tell, tell_failure
from mdpopt.errors import InfeasibleError, MdpoptError

INTERRUPTED = 130


def _explained(error: Exception) -> tuple[str, int]:
    if isinstance(error, MdpoptError):
        return str(error), error.exit_code
    if hasattr(error, "format_message"):  # a usage error, of Click or of Typer's copy of it
        return f"{error.format_message()} See `mdpopt --help`.", 2
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Lower --max-memory to what it has.", 2
    return f"Internal error ({type(error).__name__}: {error}). --debug shows where.", 4


def run(arguments: Sequence[str]) -> int:
    process.begin()
    try:
        code = app(args=list(arguments) or ["--help"], prog_name="mdpopt", standalone_mode=False)
    except KeyboardInterrupt:
        code = INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if "--debug" in arguments:
            traceback.print_exc()
        message, code = _explained(error)
        status = "infeasible" if isinstance(error, InfeasibleError) else "error"
        tell_failure(status, message, "--json" in arguments)
    if code == INTERRUPTED:
        tell("Stopped", "interrupted.")
    return code or 0


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console's code page may lack a label's letters
            stream.reconfigure(errors="backslashreplace")
    process.own("--json" in sys.argv)
    # Importing SciPy and Pyomo makes a million objects, which the collector would keep rescanning.
    gc.set_threshold(100_000)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
