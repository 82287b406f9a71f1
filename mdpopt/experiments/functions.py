"""A sweep over a function that makes studies."""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from importlib.metadata import version
from numbers import Number
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.model import Model
from mdpopt.errors import MdpoptError, ModelError
from mdpopt.experiments.runs import SETTING_KEYS, Changes, Job, without_settings
from mdpopt.experiments.study import Study

RIGHT_CALL = 'sweep(lambda cap: Study(Group(..., budget_cap=cap)), {"cap": [2000, 2500]})'


@dataclass(frozen=True)
class FunctionJob(Job):
    function: Callable[..., Any] | bytes
    """Pickled where it must travel, so that a worker which cannot load it says why."""

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return pickle.loads(self.function) if isinstance(self.function, bytes) else self.function

    @property
    def inputs(self) -> Mapping[str, object]:
        return {"function": getattr(self._function, "__name__", type(self._function).__name__)}

    def require_sound_start(self, combinations: Sequence[Changes]) -> None:
        signature = inspect.signature(self._function)
        for key in combinations[0].keys() & set(SETTING_KEYS) & signature.parameters.keys():
            raise ModelError(
                f"{key} is a setting of the solve, so it would not reach the function's argument "
                f"of that name. Rename the argument and the key, say to model_{key}."
            )
        try:
            signature.bind(**without_settings(combinations[0]))
        except TypeError as error:
            raise ModelError(
                f"The keys to vary do not fit the function's arguments {signature}: {error}. "
                f"Each key but solver, method and seed is passed by name, as in {RIGHT_CALL}."
            ) from None
        super().require_sound_start(combinations)

    def build(self, values: Changes) -> Study:
        try:
            study = self._function(**values)
        except MdpoptError:
            raise
        except Exception as error:
            raise ModelError(
                f"With {dict(values)}, the function raised {type(error).__name__}: {error}"
            ) from error
        if not isinstance(study, Study):
            raise ModelError(
                f"The function must return a Study, not {type(study).__name__}, as in {RIGHT_CALL}."
            )
        return study

    def fingerprint(self, study: Study) -> str | None:
        """Of the study, and not of the function, which may read anything."""
        asked = (study.criterion, study.limits, study.start, study.variance_weight, study.prices)
        parts: tuple[Any, ...] = (
            version("mdpopt"),
            self.settings,
            study.model,
            *asked,
            study.deterministic,
        )
        parts += (study.uncertainty,) if study.uncertainty else ()
        digest = hashlib.sha256()
        try:
            for piece in _pieces(parts):
                digest.update(len(piece).to_bytes(8) + piece)
        except _Opaque:
            return None
        return digest.hexdigest()[:32]

    def fingerprints(self, changes: Changes) -> Sequence[str | None]:
        return [self.fingerprint(self.study_for(changes))]

    def portable(self) -> Job:
        """The user's own modules travel too, as they stand now."""
        import cloudpickle

        with ExitStack() as undo:
            for module in _own_modules():
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
            try:
                return replace(self, function=cloudpickle.dumps(self.function))
            except (pickle.PicklingError, TypeError) as error:
                raise ModelError(
                    f"The function cannot be sent to workers: {error}. Make that object inside "
                    "the function, or use one worker."
                ) from error


def _own_modules() -> Iterator[ModuleType]:
    """Those that are not installed, and so may be absent or otherwise on a worker."""
    # Some standard modules are not listed by name. `sysconfig` may give their folder by a link.
    standard = os.path.dirname(os.__file__) + os.sep
    for name, module in list(sys.modules.items()):
        file = str(vars(module).get("__file__")) if isinstance(module, ModuleType) else ""
        installed = file.startswith(standard) or "-packages" in file
        package = name.partition(".")[0]
        known = package == "mdpopt" or package in sys.stdlib_module_names
        if file.endswith(".py") and not (installed or known) and module.__name__ == name:
            yield module


class _Opaque(Exception):
    """A user's own function or class, whose meaning can change unseen."""


def _pieces(value: Any) -> Iterator[bytes]:
    kind = type(value)
    if value is None or isinstance(value, str | Number | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif sparse.issparse(value):
        yield from _pieces((value.shape, value.indptr, value.indices, value.data))
    elif isinstance(value, Mapping | Sequence):
        yield b"[%d" % len(value)
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(item)
    elif not kind.__module__.startswith("mdpopt."):
        raise _Opaque
    elif isinstance(value, Model):
        yield from _pieces((kind.__name__, value.definition))
    elif is_dataclass(value):
        # A field that came later counts only if it is used, so that stored runs still stand.
        own = ((each, getattr(value, each.name)) for each in fields(value))
        telling = [x for each, x in own if x is not None or "optional" not in each.metadata]
        yield from _pieces((kind.__name__, telling))
    else:
        raise _Opaque
