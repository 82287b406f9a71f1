"""The model and portfolio files that a fit starts for the user."""

import json
import re
from collections.abc import Mapping, Sequence

_MODEL = """\
# A component with fitted deterioration. It lacks only the repair costs.
format = 1
kind = "bridge"

[deterioration]
{warning}rates = [{rates}]
interval = 1  # one period, in the records' unit of time; dates count in years

[objective]
criterion = "average"

# ---- FILL IN THE REPAIR COSTS HERE ----
# Remove the # from each repair that you use, and give its cost per unit of stock.
# The one from grade {worst} is required.
"""
_REPAIR = """
# [[repairs]]
# name = "{name}"
# from = {grade}
# to = {to}
# cost =
"""
_PORTFOLIO = """\
# The stock as last inspected. Fill in the repair costs of each model file first.
format = 1
kind = "portfolio"
years = 20
# budget = 1000000  # expected spending per year: one number, or a list by year
# overdue_cost = 10  # per unit and year; lets forced replacements wait
"""


def starter_files(
    fits: Mapping[str, tuple[Sequence[float | None], Sequence[float]]],
) -> dict[str, str]:
    """From each class's rates and stock; the name "" stands for the only class."""
    files, portfolio = {}, _PORTFOLIO
    for number, (name, (rates, stock)) in enumerate(fits.items(), 1):
        slug = re.sub("[^a-z0-9]+", "-", name.lower())[:30].strip("-")
        file = f"model-{number}{slug and '-'}{slug}.toml" if name else "model.toml"
        worst = len(rates) + 1
        files[file] = _MODEL.format(
            warning="# Replace each nan: the data cannot determine that rate.\n" * (None in rates),
            rates=", ".join("nan" if rate is None else f"{rate:.10g}" for rate in rates),
            worst=worst,
        )
        for grade in range(2, worst):
            files[file] += _REPAIR.format(
                name=f"repair of grade {grade}", grade=grade, to=grade - 1
            )
        files[file] += _REPAIR.format(name="replacement", grade=worst, to=1)
        quoted = json.dumps(name or "all", ensure_ascii=False).replace("\x7f", "\\u007f")
        amounts = ", ".join(f"{amount:.12g}" for amount in stock)
        portfolio += f'\n[[components]]\nname = {quoted}\nmodel = "{file}"\nstock = [{amounts}]\n'
    return {**files, "portfolio.toml": portfolio}
