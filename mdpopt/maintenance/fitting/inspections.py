"""Read a table of inspections."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mdpopt.core.arrays import Indices, Mask, whole_number
from mdpopt.errors import ModelError
from mdpopt.maintenance.fitting.records import Inspections, Records, counted, pair_up
from mdpopt.monitor import notice
from mdpopt.tables.dates import read_times
from mdpopt.tables.layout import Layout
from mdpopt.tables.numbers import parse_number
from mdpopt.tables.reader import Source, read_table
from mdpopt.tables.table import Table, column_key

MAX_FITTED_GRADES = 30
MAX_CLASSES = 1_000


@dataclass(frozen=True)
class Scale:
    """Whole ratings from `best` to `worst`, either way round, or a map of ratings to grades."""

    best: int | None = None
    worst: int | None = None
    ratings: Mapping[object, int] | None = None

    def grades(self, table: Table, column: str) -> tuple[Indices, int]:
        """Each row's grade from 0, or -1 where it has none; and the number of grades."""
        codes, texts = table.coded(column)
        numbers = [_rating(text) for text in texts]
        if self.ratings is not None:
            if (self.best, self.worst) != (None, None):
                raise ModelError("Give a map of ratings, or the best and the worst, not both.")
            known = {
                _key(str(rating)): whole_number(
                    grade, f"The grade of {rating!r}", 1, MAX_FITTED_GRADES
                )
                - 1
                for rating, grade in self.ratings.items()
            }
            grades = [known.get(_key(text), -1) for text in texts]
            count = max(known.values(), default=0) + 1
        else:
            seen = [number for number in numbers if number is not None]
            if not seen:
                raise ModelError(
                    f'{table.name}: {column} holds no numbers. Use --map, as in "good=1,poor=2".'
                )
            best = self.best
            if best is None:
                falling = self.worst is not None and self.worst <= min(seen) < max(seen)
                best = round(max(seen) if falling else min(1, *seen))
            farthest = max(seen, key=lambda number: abs(number - best))
            worst = round(farthest) if self.worst is None else self.worst
            for code, number in enumerate(numbers):
                if number is not None and (
                    number % 1 or not min(best, worst) <= number <= max(best, worst)
                ):
                    raise table.error(
                        int(np.argmax(codes == code)),
                        f"{column} is {number:g}, not a whole rating from {best} (best) to {worst} "
                        "(worst). Give --best and --worst, or --map.",
                    )
            grades = [-1 if number is None else int(abs(number - best)) for number in numbers]
            count = abs(worst - best) + 1
            if (best, worst) != (1, count):
                notice(f"Ratings {best} (best) to {worst} (worst) are grades 1 to {count}.")
        if not 2 <= count <= MAX_FITTED_GRADES:
            raise ModelError(
                f"{table.name}: {column} gives {count:,} grade(s), and a fit takes 2 to "
                f"{MAX_FITTED_GRADES}. Give --best and --worst, or --map."
            )
        if strange := [
            text for text, grade in zip(texts, grades, strict=True) if text and grade < 0
        ]:
            notice(f"These ratings have no grade, and were left out: {', '.join(strange[:10])}.")
        return np.array(grades)[codes], count


def _rating(text: str) -> float | None:
    try:
        number = parse_number(text.replace(",", "."), ".")
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _key(text: str) -> float | str:
    return text.strip().casefold() if (number := _rating(text)) is None else number


def drop_in_turn(faults: Mapping[str, Mask]) -> tuple[Mask, dict[str, int]]:
    """The rows with no fault, and the others counted under their first."""
    kept, counts = np.ones(len(next(iter(faults.values()))), dtype=bool), {}
    for reason, faulty in faults.items():
        counts[reason] = int((kept & faulty).sum())
        kept &= ~faulty
    return kept, counted(counts)


def class_names(names: list[str]) -> list[str]:
    if len(names) > MAX_CLASSES:
        raise ModelError(f"--by gives {len(names):,} classes, and the limit is {MAX_CLASSES:,}.")
    return [name or "(empty)" for name in names]


def read_inspections(
    source: Source,
    columns: Mapping[str, str | None],
    scale: Scale,
    date_format: str | None,
) -> Inspections:
    """`columns` names those for id, time and grade, and perhaps for by and quantity."""
    keys = {role: column_key(name) for role, name in columns.items() if name is not None}
    if len({keys["id"], keys["time"], keys["grade"]}) < 3:
        raise ModelError("The id, the time and the grade must be three different columns.")
    numeric = [keys[role] for role in ("time", "quantity") if role in keys]
    layout = Layout(
        tuple(dict.fromkeys(keys.values())), numeric=tuple(numeric[bool(date_format) :])
    )
    table = read_table(source, layout)
    assets, ids = table.coded(keys["id"])
    times = read_times(table, keys["time"], date_format)
    grades, count = scale.grades(table, keys["grade"])
    classes, names = table.coded(keys["by"]) if "by" in keys else (0 * assets, None)
    quantities = table.numbers(keys["quantity"]) if "quantity" in keys else np.ones(len(table))
    if (quantities < 0).any():
        raise table.error(int(np.argmin(quantities)), f"{keys['quantity']} is negative.")
    no_id = assets == (ids.index("") if "" in ids else -1)
    kept, dropped = drop_in_turn(
        {"no_id": no_id, "no_time": np.isnan(times), "no_grade": grades < 0}
    )
    records = Records(
        assets.astype(np.int64), times, grades, classes.astype(np.int64), quantities
    ).where(kept)
    if scale == Scale() and kept.any():
        _require_right_way_round(records, table.name)
    return Inspections(
        records, count, names and class_names(names), dropped, None, keys.get("quantity")
    )


def _require_right_way_round(records: Records, name: str) -> None:
    pairs = pair_up(records)
    better, worse = pairs.dropped.get("grade_improved", 0), int((pairs.after > pairs.before).sum())
    text = (
        f"{name}: the rating falls in {better:,} pairs and rises in {worse:,}. If a high rating is "
        "good, give --best with that rating; if 1 is best after all, give --best 1."
    )
    if better >= 10 and better > 2 * worse:
        raise ModelError(text)
    if better > worse:
        notice(text)
