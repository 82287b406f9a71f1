"""From a model file to a study."""

import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from mdpopt.errors import ModelError
from mdpopt.files.documents import Document, Folder, overridden, read_document
from mdpopt.files.schema import MODEL_FORMAT, validated
from mdpopt.files.study import Origin, Study
from mdpopt.monitor import collect_notices

KINDS = {
    "mdp": ("finite_schemas", "MDPFile"),
    "bridge": ("finite_schemas", "BridgeFile"),
    "group": ("finite_schemas", "GroupFile"),
    "pavement": ("finite_schemas", "PavementFile"),
    "impulse": ("impulse_file", "ImpulseFile"),
    "portfolio": ("portfolio_file", "PortfolioFile"),
}
"""Each kind's schema, imported only when a file of that kind is read."""


def load(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read a model file or a bare transition table. `overrides` does what `--set` does."""
    path = Path(path)
    with collect_notices() as notices:
        document = overridden(read_document(path), overrides or {})
    return build_study(str(path), document, Folder(path.parent), notices)


def build_study(
    name: str, document: Document, folder: Folder, notices: list[str] | None = None
) -> Study:
    version, kind = document.get("format", MODEL_FORMAT), document.get("kind")
    if isinstance(version, int) and version > MODEL_FORMAT:
        raise ModelError(
            f"{name} has format = {version}, and this mdpopt reads up to {MODEL_FORMAT}. "
            "Upgrade mdpopt."
        )
    if not isinstance(kind, str) or kind not in KINDS:
        found = "is missing" if kind is None else f"is {kind!r}"
        raise ModelError(f"{name}: kind {found}; it must be one of {', '.join(KINDS)}.")
    module, schema = KINDS[kind]
    file = validated(getattr(import_module(f"mdpopt.files.{module}"), schema), document, name)
    with collect_notices(*notices or ()) as told:
        origin = Origin(name, document, folder, told)
        with origin.naming():
            return file.study(origin)


def as_study(source: Study | str | os.PathLike[str]) -> Study:
    return source if isinstance(source, Study) else load(source)
