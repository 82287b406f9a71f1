"""Markov decision processes as checked linear programs.

The public names are those of `__init__.pyi`, here and in `mdpopt.maintenance`. Each loads on first
use, so that `import mdpopt` stays quick.
"""

from importlib import import_module
from typing import Any

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("mdpopt")
    return _public(name)
