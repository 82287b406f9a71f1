"""Read a few items of a large inventory, in which each line is a record and some are broken."""

import csv
import io
import itertools
import re
from collections import Counter
from contextlib import suppress
from operator import itemgetter

import pandas as pd

from mdpopt.monitor import checkpoint, notice, progress
from mdpopt.tables.columns import finish
from mdpopt.tables.headers import Layout
from mdpopt.tables.table import Table, some

SAMPLED_LINES = 200


def _mended(line: str, separator: str, width: int) -> list[str] | None:
    """A record with a separator inside a text item, if quotes or apostrophes show where."""
    mark = re.escape(separator)
    in_apostrophes = rf"(?:^|(?<={mark}))'.{{0,200}}?'(?={mark}|$)"
    tries = [re.sub(in_apostrophes, lambda x: x[0].replace(separator, " "), line).split(separator)]
    with suppress(csv.Error):
        tries += list(csv.reader([line], delimiter=separator))
    return next((cells for cells in tries if len(cells) == width), None)


def read_inventory(
    name: str, data: bytes, layout: Layout, separator: str, line: int, headers: list[str]
) -> Table:
    """The header is on `line`. Where it comes again, the rows are kept, for the caller to see."""
    headers = [each.strip(" '\"") for each in headers]
    positions = [i for i, key in enumerate(layout.keys(headers)) if key in layout.known]
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    lines = itertools.islice(text, line, None)
    first = list(itertools.islice(lines, SAMPLED_LINES))
    # Some exports end each record with one more separator than the header has.
    widths = Counter(
        each.count(separator) + 1 for each in first if each.rstrip().endswith(separator)
    )
    width = len(headers) + (widths[len(headers) + 1] > max(2, 0.9 * len(first)))
    pick, last = itemgetter(*positions), positions[-1] + 1
    rows, places, broken, mended = [], [], [], 0
    for place, record in enumerate(itertools.chain(first, lines), line + 1):
        if not place % 20_000:
            checkpoint()
            progress("Reading", f"{name}, line {place:,}", minor=True)
        count = record.count(separator) + 1
        if last < count <= width or count == width:
            cells: list[str] | None = record.split(separator, last)
        elif count > width:
            mended += bool(cells := _mended(record.rstrip("\n"), separator, width))
        else:
            cells = None
        if cells:
            rows.append(pick(cells))
            places.append(place)
        elif record.strip(f"{separator} \t\n\x1a"):
            broken.append(place)
    if broken:
        notice(
            f"{name}: {len(broken):,} record(s) have too many or too few items, and are left out: "
            f"line {some(list(map(str, broken)), 5)}."
        )
    frame = pd.DataFrame(rows, index=places, columns=positions, dtype=object)
    for position in positions:
        codes, texts = pd.factorize(frame[position])
        bare = pd.Series([each.strip(" \t\n'\"") for each in texts], dtype=object)
        frame[position] = pd.Series(bare.to_numpy()[codes], frame.index, object)
    numeric, left_out = layout.numeric_among(layout.keys(headers)), {"broken_record": len(broken)}
    table = Table(name, frame, numeric, "line {}".format, separator, left_out=left_out)
    return finish(
        table, headers, layout, "an inventory" + f" ({mended:,} records mended)" * bool(mended)
    )
