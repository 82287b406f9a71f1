"""The parts that model files of all kinds share, and how their errors are worded."""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mdpopt.errors import ModelError
from mdpopt.experiments.study import Study
from mdpopt.files.documents import Document
from mdpopt.files.origin import FileOrigin

MODEL_FORMAT = 1
MOST_ERRORS = 12

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )


class ModelFile(Section):
    kind: str
    format: Literal[1] = 1

    def study(self, origin: FileOrigin) -> Study:
        raise NotImplementedError

    @staticmethod
    def named_files(document: Document) -> list[object]:
        """The names of the other files that solving it reads. The document is not yet checked."""
        return []


S = TypeVar("S", bound=Section)


def validated(schema: type[S], document: Document, name: str, within: str = "") -> S:
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        lines = list(dict.fromkeys(_worded(each, within) for each in error.errors()))
    if len(lines) == 1:
        raise ModelError(f"{name}: {lines[0]}")
    more = [f"and {len(lines) - MOST_ERRORS} more"] if len(lines) > MOST_ERRORS else []
    raise ModelError("\n  ".join([f"{name}:", *lines[:MOST_ERRORS], *more]))


def _known_keys(section: type[Section]) -> set[str]:
    keys = {field.alias or key for key, field in section.model_fields.items()}
    return keys.union(*map(_known_keys, section.__subclasses__()))


def _worded(error: Mapping[str, Any], within: str) -> str:
    key = within + ".".join(map(str, error["loc"]))
    if error["type"] == "missing":
        return f"{key} is missing."
    if error["type"] == "extra_forbidden":
        last, known = str(error["loc"][-1]), _known_keys(Section)
        if last in known:
            return f"{key} is an unknown key here; {last} belongs in another table or kind."
        close = difflib.get_close_matches(last.lower(), sorted(known), 1)
        return f"{key} is an unknown key." + (f" Did you mean {close[0]}?" if close else "")
    if error["type"] == "model_type":
        return f"{key} should be a table."
    message = error["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return f"{key} {message[0].lower()}{message[1:]}, not {repr(error['input'])[:60]}."
