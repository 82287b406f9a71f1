"""Run the combinations of a sweep: here, in local processes, or on a Dask cluster.

Each function yields a run's index and its row, as runs finish.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Mapping
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from mdpopt.errors import ModelError, SolverError
from mdpopt.experiments.runs import Job, Row, failed, run_one
from mdpopt.monitor import progress

Tasks = Mapping[int, Mapping[str, Any]]
Finished = Generator[tuple[int, Row], None, None]

CONNECT_SECONDS = 15
DIED = "The worker died during this run, perhaps for lack of memory."

_job: Job | None = None


def serially(job: Job, tasks: Tasks) -> Finished:
    for index, changes in tasks.items():
        yield index, run_one(job, changes)


def _start_worker(job: Job, lifeline: Connection) -> None:
    global _job
    _job = job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means

    def follow_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _run_in_worker(changes: Mapping[str, Any]) -> Row:
    assert _job is not None
    return run_one(_job, changes)


def _one_pool(job: Job, tasks: Tasks, workers: int) -> Finished:
    """Ends early, without an error, if a worker dies."""
    # Unlike the standard library's, these workers do not run the user's script again.
    from loky import ProcessPoolExecutor

    # Nothing is sent. The pipe closes however this process ends, and on every system.
    lifeline, held = multiprocessing.Pipe(duplex=False)
    pool = ProcessPoolExecutor(
        min(workers, len(tasks)), initializer=_start_worker, initargs=(job, lifeline)
    )
    try:
        futures = {pool.submit(_run_in_worker, changes): index for index, changes in tasks.items()}
        for future in as_completed(futures):
            if not isinstance(future.exception(), BrokenProcessPool):
                yield futures[future], future.result()
    except BrokenProcessPool:
        return
    finally:
        pool.shutdown(kill_workers=True)
        lifeline.close()
        held.close()


def in_processes(job: Job, tasks: Tasks, workers: int) -> Finished:
    left = dict(tasks)
    while left:
        for index, row in _one_pool(job, dict(left), workers):
            del left[index]
            yield index, row
        # The earliest unfinished run is the likeliest cause of a death, so it goes again alone.
        for index in list(left)[:1]:
            rows = dict(_one_pool(job, {index: left.pop(index)}, 1))
            yield index, rows.get(index, failed(DIED))


def _same(job: Job) -> Job:
    return job


def on_cluster(job: Job, tasks: Tasks, address: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise ModelError(
            "--scheduler needs Dask: install mdpopt with its `cluster` extra."
        ) from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            progress("Waiting for a worker to join the scheduler")
        # As a task's result, and not scattered data, the job is remade if its worker dies.
        shared = client.submit(_same, job, pure=False)
        futures = {
            client.submit(run_one, shared, changes, pure=False): i for i, changes in tasks.items()
        }
        for done in distributed.as_completed(futures, loop=client.loop).batches():
            for future in done:
                if future.cancelled():
                    raise SolverError(f"The scheduler at {address} was lost. Run again to resume.")
                try:
                    row = future.result()
                except distributed.KilledWorker:
                    row = failed(DIED)
                except Exception as error:  # whatever a worker that lacks a package raises
                    row = failed(f"The worker failed ({type(error).__name__}: {error}).")
                yield futures[future], row
