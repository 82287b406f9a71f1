"""Run the combinations of a sweep: here, in local processes, or on a Dask cluster.

Each function yields a run's index and its row, as runs finish.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from mdpopt.errors import ModelError, SolverError
from mdpopt.experiments.runs import Bundle, Row, failed, run_one
from mdpopt.monitor import progress

Tasks = Mapping[int, Mapping[str, Any]]
Finished = Generator[tuple[int, Row], None, None]

CONNECT_SECONDS = 15
DIED = "The worker died during this run, perhaps for lack of memory."

_bundle: Bundle | None = None


def serially(bundle: Bundle, tasks: Tasks) -> Finished:
    for index, changes in tasks.items():
        yield index, run_one(bundle, changes)


def _start_worker(bundle: Bundle) -> None:
    global _bundle
    _bundle = bundle
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _run_in_worker(changes: Mapping[str, Any]) -> Row:
    assert _bundle is not None
    return run_one(_bundle, changes)


def _one_pool(bundle: Bundle, tasks: Tasks, workers: int) -> Finished:
    """Ends early, without an error, if a worker dies."""
    before = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(workers, len(tasks)), context, _start_worker, (bundle,))
    try:
        futures = {pool.submit(_run_in_worker, changes): index for index, changes in tasks.items()}
        for future in as_completed(futures):
            if not isinstance(future.exception(), BrokenProcessPool):
                yield futures[future], future.result()
    except BrokenProcessPool:
        return
    finally:
        for child in set(multiprocessing.active_children()) - before:
            child.terminate()
        pool.shutdown()


def in_processes(bundle: Bundle, tasks: Tasks, workers: int) -> Finished:
    left = dict(tasks)
    while left:
        for index, row in _one_pool(bundle, dict(left), workers):
            del left[index]
            yield index, row
        # The earliest unfinished run is the likeliest cause of a death, so it goes again alone.
        for index in list(left)[:1]:
            rows = dict(_one_pool(bundle, {index: left.pop(index)}, 1))
            yield index, rows.get(index, failed(DIED))


def _same(bundle: Bundle) -> Bundle:
    return bundle


def on_cluster(bundle: Bundle, tasks: Tasks, address: str) -> Finished:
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
        # As a task's result, and not scattered data, the bundle is remade if its worker dies.
        shared = client.submit(_same, bundle, pure=False)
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
