"""`fit`: from files of inspections to deterioration rates."""

from collections.abc import Mapping, Sequence

from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.maintenance.fitting.fit import Fit, fit_inspections
from mdpopt.maintenance.fitting.inspections import Scale, read_inspections
from mdpopt.maintenance.fitting.nbi import read_nbi
from mdpopt.solving.run import monitored
from mdpopt.tables.reader import Source, source_name


def fit(
    records: Source | Sequence[Source],
    *,
    id: str = "id",
    time: str = "time",
    grade: str = "grade",
    by: str | None = None,
    quantity: str | None = None,
    best: int | None = None,
    worst: int | None = None,
    ratings: Mapping[object, int] | None = None,
    date_format: str | None = None,
    nbi: bool = False,
    component: str = "deck",
) -> Fit:
    """Fit hazard rates to a table of inspections or, with `nbi`, to several inventory files."""
    sources = list(records) if isinstance(records, list | tuple) else [records]
    scale = Scale(best, worst, ratings)
    columns = {"id": id, "time": time, "grade": grade, "by": by, "quantity": quantity}

    def run() -> Fit:
        if nbi:
            return fit_inspections(read_nbi(sources, component, by, scale))
        if len(sources) != 1:
            raise ModelError("fit takes one table of inspections; several files go with --nbi.")
        return fit_inspections(read_inspections(sources[0], columns, scale, date_format))

    read = {"component": component, "by": by} if nbi else columns
    files = list(map(source_name, sources))
    return monitored(Settings(), (), run, files=files, columns=read, scale=vars(scale))
