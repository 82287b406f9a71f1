"""The model file of `kind = "mdp"`."""

from mdpopt.core.model import Model
from mdpopt.files.documents import Document, Folder
from mdpopt.files.sections import FiniteFile
from mdpopt.mdp.model import MDP


class File(FiniteFile):
    transitions: str

    def built_model(self, folder: Folder) -> Model:
        return MDP.from_table(folder.read(self.transitions))

    @staticmethod
    def named_files(document: Document) -> list[object]:
        return [document.get("transitions")]
