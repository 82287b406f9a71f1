"""The models that ship with the package."""

import os
from pathlib import Path

from mdpopt.errors import ModelError
from mdpopt.kinds import named_files, read_document
from mdpopt.tables.writer import whole_file


def _folder() -> Path:
    package = Path(__file__).parent
    installed = package / "_models"
    return installed if installed.is_dir() else package.parent / "models"


def _paths() -> dict[str, Path]:
    paths = [*_folder().glob("*.toml"), *_folder().glob("*.py"), _folder() / "inspections.csv"]
    return dict(sorted((path.stem, path) for path in paths))


def examples() -> dict[str, str]:
    """List the shipped models.

    Returns
    -------
    dict
        Each example's name, with the first line of its file.

    Examples
    --------
    >>> from mdpopt import examples
    >>> "bridge" in examples()
    True
    """
    return {
        stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for stem, path in _paths().items()
    }


def copy_example(name: str, folder: str | os.PathLike[str] = ".") -> list[Path]:
    """Copy a shipped model, and the files that it needs. A changed copy is never overwritten.

    Parameters
    ----------
    name : str
        One of `examples()`.
    folder : path
        Where to put the copies.

    Returns
    -------
    list of Path
        The model file comes first.

    Examples
    --------
    >>> from mdpopt import copy_example
    >>> [path.name for path in copy_example("machine")]
    ['machine.toml', 'machine.csv']
    """
    stem = name.removesuffix(".toml").removesuffix(".csv").removesuffix(".py")
    if stem not in examples():
        raise ModelError(f"There is no example {name!r}. There are: {', '.join(examples())}.")
    source = _paths()[stem]
    names = [source.name, *(named_files(read_document(source)) if source.suffix == ".toml" else ())]
    contents = {Path(folder) / each: (_folder() / each).read_bytes() for each in names}
    for path, data in contents.items():
        if path.exists() and (not path.is_file() or path.read_bytes() != data):
            raise ModelError(f"{path} exists and differs from the example. Move it away first.")
    for path, data in contents.items():
        with whole_file(path) as scratch:
            scratch.write_bytes(data)
    return list(contents)
