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
    """Fit the hazard rates of a deterioration model to inspection records, by maximum likelihood.

    Parameters
    ----------
    records : path or DataFrame, or with `nbi` a list of paths
        A row for each inspection of each asset.
    id, time, grade : str
        The columns that name the asset, give a number or a date, and give the rating.
    by : str, optional
        A column whose classes are each fitted too.
    quantity : str, optional
        A column of sizes, by which today's stock is counted.
    best, worst : int, optional
        The ratings at either end. By default they are 1 and the last one seen.
    ratings : mapping, optional
        The grade of each rating, such as `{"A": 1, "B": 2}`.
    date_format : str, optional
        Such as "%d/%m/%Y".
    nbi : bool
        Read files of the US National Bridge Inventory.
    component : {"deck", "superstructure", "substructure", "culvert"}
        Which rating to take from those.

    Returns
    -------
    Fit
        With `rates`, `standard_errors`, the one-year `matrix` and the `stock`.

    Examples
    --------
    >>> from mdpopt import copy_example, fit
    >>> all(rate > 0 for rate in fit(copy_example("inspections")[0]).rates)
    True
    """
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
