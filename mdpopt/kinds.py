"""The one table from a model file's `kind` to its folder, and the way from a file to a study."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from mdpopt.errors import ModelError
from mdpopt.experiments.study import Study
from mdpopt.files.documents import MAX_MODEL_BYTES, Document, Folder, overridden, parse_document
from mdpopt.files.origin import FileOrigin
from mdpopt.files.schema import MODEL_FORMAT, ModelFile, validated
from mdpopt.monitor import collect_notices
from mdpopt.tables.archives import TABLE_SUFFIXES
from mdpopt.tables.decoding import read_file

KINDS = {
    "mdp": "mdpopt.mdp",
    "coupled": "mdpopt.coupled",
    "bridge": "mdpopt.maintenance.bridge",
    "group": "mdpopt.maintenance.group",
    "pavement": "mdpopt.maintenance.pavement",
    "impulse": "mdpopt.maintenance.impulse",
    "portfolio": "mdpopt.maintenance.portfolio",
    "fleet": "mdpopt.maintenance.fleet",
}
"""Each folder has `schema.File`, which is imported only when a file of that kind is read."""
OTHER_DATA = (".gz", ".zip", ".bz2", ".xz", ".zst", ".7z", ".ods", ".parquet", ".feather", ".pkl")
"""The reader of tables takes these, or says what they are."""


def load(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read a model file, or a bare table of transitions.

    Parameters
    ----------
    path : path
        A TOML file, or a CSV, TSV or xlsx table.
    overrides : mapping, optional
        Dotted keys and their values, as `--set` gives them. None removes a key.

    Returns
    -------
    Study

    Examples
    --------
    >>> from mdpopt import copy_example, load
    >>> load(copy_example("group")[0], {"facilities": 5}).model.facilities
    5
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f'load takes a path, as in load("bridge.toml"), not {path!r:.80}.')
    with collect_notices() as notices:
        document = overridden(read_document(path := Path(path)), overrides or {})
    return build_study(str(path), document, Folder(path.parent), notices)


def read_document(path: Path) -> Document:
    if path.suffix.lower() == ".py":
        raise ModelError(f"{path} is a program, and no model file. Run it with: python {path}")
    name = path.name.lower()
    if name.endswith(TABLE_SUFFIXES + OTHER_DATA) and not name.endswith(".toml.txt"):
        return {"kind": "mdp", "transitions": path.name}
    return parse_document(read_file(path, MAX_MODEL_BYTES))


def _schema(name: str, document: Document) -> type[ModelFile]:
    version, kind = document.get("format", MODEL_FORMAT), document.get("kind")
    if isinstance(version, int) and version > MODEL_FORMAT:
        raise ModelError(
            f"{name} has format = {version}, and this mdpopt reads up to {MODEL_FORMAT}. "
            "Upgrade mdpopt."
        )
    if not isinstance(kind, str) or kind not in KINDS:
        found = "is missing" if kind is None else f"is {kind!r}"
        raise ModelError(f"{name}: kind {found}; it must be one of {', '.join(KINDS)}.")
    return import_module(f"{KINDS[kind]}.schema").File


def build_study(
    name: str, document: Document, folder: Folder, notices: Sequence[str] = ()
) -> Study:
    file = validated(_schema(name, document), document, name)
    origin = FileOrigin(name, document=document, folder=folder)
    with collect_notices(*notices) as told, origin.naming():
        return file.study(origin).replaced(origin=replace(origin, notices=told))


def named_files(document: Document) -> list[str]:
    """The other files that solving this model reads."""
    names = _schema("The model", document).named_files(document)
    return list(dict.fromkeys(name for name in names if isinstance(name, str)))
