"""A model file as nested tables: reading it, overriding its keys, and the files that it names."""

import copy
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

from mdpopt.errors import ModelError
from mdpopt.tables.decoding import FileContent, as_utf8, read_file

MAX_MODEL_BYTES = 20_000_000
MAX_NESTING = 20

Document = dict[str, Any]

_ALTERNATIVES = (("discount_rate", "discount_factor"), ("matrix", "rates"), ("at_most", "at_least"))
_TEXT_KEYS = ("start", "name", "metric", "transitions", "file", "model", "assets", "becomes")


@dataclass
class Folder:
    """Where a model file's relative paths lead. It keeps what it reads, so that it can travel."""

    path: Path
    contents: dict[str, FileContent] = field(default_factory=dict)

    def read(self, name: str) -> FileContent:
        if name not in self.contents:
            path = self.path / name
            if "\\" in name and not path.exists():
                path = self.path / PureWindowsPath(name).as_posix()
            self.contents[name] = read_file(path)
        return self.contents[name]


def parse_document(file: FileContent) -> Document:
    text = as_utf8(file.data, file.name).decode().replace("\r\n", "\n").replace("\r", "\n")
    try:
        return _parsed(text.removesuffix("\x1a"), file.name)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if any(quote in text for quote in "\u201c\u201d"):
            hint = ' The file has curly quotes; TOML needs straight ones (").'
        elif re.search("escaped|hex", str(error)):
            hint = " Write paths with / or in 'single quotes'."
        raise ModelError(f"{file.name} is not valid TOML: {error}.{hint}") from None


def _parsed(text: str, name: str) -> Document:
    too_deep = ModelError(f"{name} is nested deeper than the limit of {MAX_NESTING} levels.")
    # A long dotted key takes the parser quadratic time, so it is stopped before parsing.
    if re.search(rf"""(?m)^[ \t\[]*(?:[\w"' -]+\.){{{MAX_NESTING}}}""", text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError as error:
        raise ModelError(f"{name} holds a number that is too long to read.") from error
    level: list[Any] = [document]
    for _ in range(MAX_NESTING):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return document


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    try:
        document = _parsed(f"value = {text}", "The value")
    except tomllib.TOMLDecodeError:
        return text.strip()
    return document["value"] if len(document) == 1 else text.strip()


def parse_setting(key: str, text: str) -> Any:
    """As `parse_value`, but a label keeps its spelling, and `none` removes an optional key."""
    value = parse_value(text)
    last, is_none = key.rpartition(".")[2], text.strip().lower() == "none"
    if last in _TEXT_KEYS or (last == "until" and not is_none):
        return value if isinstance(value, str | dict | list) else text.strip()
    return None if is_none else value


def split_assignment(text: str, option: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise ModelError(f"{option} takes KEY=VALUE, not {text!r}.")
    return key.strip(), value


def overridden(document: Document, overrides: Mapping[str, Any]) -> Document:
    """A copy with each dotted key set; the value None removes it."""
    document = copy.deepcopy(document)
    for key, value in overrides.items():
        parts = key.split(".")
        if len(parts) > MAX_NESTING or not all(parts):
            raise ModelError(
                f"Cannot set {key!r}: it is not a dotted key such as limits.0.at_most."
            )
        place: Any = document
        for depth, part in enumerate(parts):
            slot = _slot(place, part, key, ".".join(parts[:depth]))
            present = slot in place if isinstance(place, dict) else slot < len(place)
            if depth == len(parts) - 1 and value is None:
                if present:
                    del place[slot]
                break
            if depth == len(parts) - 1:
                item = value.tolist() if hasattr(value, "tolist") else copy.deepcopy(value)
                _drop_alternative(place, key, overrides)
            else:
                listed = parts[depth + 1].isdigit() and part not in ("start", "terminal")
                item = place[slot] if present else [] if listed else {}
            if present or isinstance(place, dict):
                place[slot] = item
            else:
                place.append(item)
            place = item
    return document


def _slot(place: Any, part: str, key: str, within: str) -> Any:
    if isinstance(place, dict):
        return part
    if not isinstance(place, list):
        raise ModelError(f"Cannot set {key!r}: {within} is a single value.")
    if not (part.isascii() and part.isdigit() and len(part) < 9) or int(part) > len(place):
        raise ModelError(f"Cannot set {key!r}: {within} is a list of {len(place)}, counted from 0.")
    return int(part)


def _drop_alternative(place: Any, key: str, overrides: Mapping[str, Any]) -> None:
    """Setting one way of stating a thing replaces the file's other way."""
    last = key.rpartition(".")[2]
    for pair in _ALTERNATIVES:
        if last in pair and isinstance(place, dict):
            other = pair[1 - pair.index(last)]
            if key.removesuffix(last) + other not in overrides:
                place.pop(other, None)
