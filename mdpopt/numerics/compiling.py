"""Compile a hot loop with Numba. Import this late: loading Numba takes half a second."""

import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
from numba.core import caching, event, serialize

from mdpopt.monitor import compiling, interruptibly, progress

THREADED_ENTRIES = 300_000
"""On a smaller table a kernel is too quick to be worth a thread."""


class _StopsTheClock(event.Listener):
    def on_start(self, started: Any) -> None:
        if not compiling.depth:
            name = started.data["dispatcher"].__name__.strip("_").replace("_", " ")
            progress("Compiling, on first use only", name)
        compiling.begin()

    def on_end(self, _: Any) -> None:
        compiling.end()


event.register("numba:compile", _StopsTheClock())


def _ingredients(value: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[object]:
    """All that goes into a kernel: its code, and that of its callees and constants in any file.

    `names` are those that the code which refers to `value` looks up.
    """
    function = getattr(value, "py_func", value)
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] not in ("numpy", "numba", "math"):  # Numba's own
            for name in filter(vars(value).__contains__, names):
                yield from _ingredients(vars(value)[name], names, seen)
    elif not isinstance(function, FunctionType):
        yield pickle.dumps(value)
    elif id(value) not in seen:
        seen.add(id(value))
        yield function.__defaults__, sorted(getattr(value, "targetoptions", {}).items())
        for code in (codes := [function.__code__]):
            codes += [each for each in code.co_consts if isinstance(each, CodeType)]
            constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
            yield code.co_code, code.co_names, code.co_varnames, constants
            for name in filter(function.__globals__.__contains__, code.co_names):
                yield from _ingredients(function.__globals__[name], code.co_names, seen)


class _CacheFiles:
    """Takes the place of Numba's, which trust a damaged file and watch only a kernel's own source.

    Each file starts with a checksum of both its contents and the kernel's ingredients. One that
    does not match is compiled again, and one that cannot be written is done without.
    """

    def __init__(self, kernel: Any, folder: str) -> None:
        self.kernel, self.folder = kernel, folder

    def _path(self, key: Any) -> Path:
        """One for each Python, processor and list of argument types."""
        variant = hashlib.sha256(repr((sys.version, *key[:2])).encode()).hexdigest()[:16]
        module = self.kernel.__module__.rpartition(".")[2]
        return Path(self.folder, f"{module}.{self.kernel.__name__}.{variant}.nbc")

    def _checksum(self, contents: bytes) -> bytes:
        recipe = repr(
            [numba.__version__, self.kernel.__module__, *_ingredients(self.kernel, (), set())]
        )
        return hashlib.sha256(recipe.encode() + contents).digest()

    def load(self, key: Any) -> Any:
        with suppress(OSError), self._path(key).open("rb") as file:
            checksum, contents = file.read(32), file.read()
            if checksum == self._checksum(contents):
                return pickle.loads(contents)
        return None

    def save(self, key: Any, data: Any) -> None:
        contents, scratch = serialize.dumps(data), Path(self.folder, f"{uuid.uuid4().hex}.part")
        try:
            scratch.write_bytes(self._checksum(contents) + contents)
            scratch.replace(self._path(key))
        finally:
            scratch.unlink(missing_ok=True)


class _Cache(caching.FunctionCache):
    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._cache_file = _CacheFiles(kernel, self.cache_path)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    kernel = numba.njit(nogil=True, **options)(function)
    if kernel is not function:  # as it is under NUMBA_DISABLE_JIT
        with suppress(RuntimeError):  # there is no folder in which the cache may be written
            kernel._cache = _Cache(kernel)
    return kernel


def in_place(function: Callable[..., Any]) -> Any:
    """For a kernel that makes no array, and so need not count references at every call."""
    return compiled(function, _nrt=False, error_model="numpy")


def within_loops(function: Callable[..., Any]) -> Any:
    """For such a kernel that another calls so often that passing its arrays would cost the most."""
    return numba.njit(_nrt=False, error_model="numpy", forceinline=True)(function)


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(inline="always")(function)


def watched(kernel: Any, entries: int, *arguments: Any) -> Any:
    """Run a kernel that may take seconds, on the terms of `interruptibly`."""
    if entries < THREADED_ENTRIES:
        return kernel(*arguments)
    if hasattr(kernel, "compile"):  # here, as the compiler must not be left running at exit
        kernel.compile(tuple(map(numba.typeof, arguments)))
    return interruptibly(kernel, *arguments)


def thread_count() -> int:
    return int(numba.config.NUMBA_NUM_THREADS)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(max(1, thread_count() - 1))


def in_threads(kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Run `kernel(part, parts, *arguments)` for every part.

    Plain threads around a kernel that releases the GIL may be entered from several
    threads at once and survive a fork, which Numba's own thread pools do not all do.
    """
    parts = thread_count()
    others = [
        _pool(os.getpid()).submit(kernel, part, parts, *arguments) for part in range(1, parts)
    ]
    return [kernel(0, parts, *arguments), *(other.result() for other in others)]
