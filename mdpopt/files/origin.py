"""All that a study was read from."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from mdpopt.experiments.study import Origin
from mdpopt.files.documents import Document, Folder


@dataclass(frozen=True, kw_only=True)
class FileOrigin(Origin):
    document: Document
    folder: Folder

    @property
    def inputs(self) -> Mapping[str, object]:
        return {"file": Path(self.name).name, "model": self.document}

    def is_named_in(self, message: str) -> bool:
        files = (file.name for file in self.folder.contents.values())
        return message.startswith((self.name, *files))
