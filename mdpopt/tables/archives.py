"""Unpack a compressed table, within the limit on a table's size; and name what is no table."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO

from mdpopt.errors import ModelError
from mdpopt.monitor import checkpoint, notice
from mdpopt.tables import decoding
from mdpopt.tables.decoding import FileContent

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls")
BLOCK, KEPT_WHILE_COUNTING = 1 << 22, 300_000_000
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or protected workbook",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
    b"PAR1\x15": "a Parquet file",
    b"ARROW1\0": "a Feather file",
    b"%PDF-": "a PDF",
    b"SQLite format 3": "an SQLite database",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"RDX": "R's own data",
    b"X\n\0\0\0": "R's own data",
    b"<stata_dta>": "a Stata file",
}


def _too_large(name: str) -> ModelError:
    limit = decoding.MAX_FILE_BYTES / 1e6
    return ModelError(f"{name} unpacks to more than the limit of {limit:,.0f} MB.")


def _read(name: str, opened: Callable[[], IO[bytes]]) -> bytes:
    """A large one is only counted at first, so that refusing it takes little memory."""
    size, kept = 0, io.BytesIO()
    with opened() as file:
        while block := file.read(BLOCK):
            checkpoint()
            if (size := size + len(block)) > decoding.MAX_FILE_BYTES:
                raise _too_large(name)
            kept.write(block if size <= KEPT_WHILE_COUNTING else b"")
    if size <= KEPT_WHILE_COUNTING:
        return kept.getvalue()
    kept.close()
    with opened() as file:
        return file.read(size)


def _from_zip(file: FileContent) -> FileContent:
    archive = zipfile.ZipFile(io.BytesIO(file.data))
    names = archive.namelist()
    if "[Content_Types].xml" in names and any(name.startswith("xl/") for name in names):
        return file
    if "content.xml" in names or "[Content_Types].xml" in names:
        what = "an OpenDocument file" if "content.xml" in names else "an Office document"
        raise ModelError(f"{file.name} is {what}. Save the table as xlsx or CSV.")
    files = [x for x in names if not (x.endswith("/") or PurePosixPath(x).name.startswith("."))]
    tables = [x for x in files if x.lower().endswith(TABLE_SUFFIXES)] if len(files) > 1 else files
    tables = [x for x in tables if len(tables) == 1 or "readme" not in x.lower()]
    if len(tables) != 1:
        held = ", ".join(map(repr, (tables or files)[:8])) or "nothing"
        raise ModelError(f"{file.name} must hold one table, and holds {held}.")
    if len(files) > 1:
        notice(f"{file.name}: read {tables[0]!r}, and none of its other files.")
    if archive.getinfo(tables[0]).file_size > decoding.MAX_FILE_BYTES:
        raise _too_large(file.name)
    return FileContent(file.name, _read(file.name, lambda: archive.open(tables[0])))


def unpacked(file: FileContent) -> FileContent:
    """The table itself: text, or an xlsx workbook."""
    name, data = file.name, file.data
    try:
        if data.startswith(b"\x1f\x8b"):
            file = FileContent(name, _read(name, lambda: gzip.GzipFile(fileobj=io.BytesIO(data))))  # type: ignore[arg-type, return-value]
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            file = _from_zip(file)
    except ModelError:
        raise
    except (EOFError, OSError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise ModelError(f"{name} is a damaged or protected archive or workbook: {error}") from None
    other = next((what for mark, what in _OTHER_FORMATS.items() if file.data.startswith(mark)), "")
    other = other or "a tar archive" * (file.data[257:262] == b"ustar" and b"\0" in file.data[:257])
    other = other or "compressed twice" * file.data.startswith(b"\x1f\x8b")
    if other:
        raise ModelError(f"{name} is {other}. Save the table as xlsx or CSV, or as .gz or .zip.")
    return file
