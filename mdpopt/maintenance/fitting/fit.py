"""Fit deterioration to inspections, and what comes of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.core.base_result import BaseResult, one_chunk, own_fields
from mdpopt.errors import ModelError
from mdpopt.maintenance.fitting.likelihood import Evidence, chances_with_limits, estimate
from mdpopt.maintenance.fitting.records import Inspections, Records, pair_up
from mdpopt.maintenance.fitting.starter_files import starter_files
from mdpopt.monitor import notice

Figures = tuple[float | None, ...]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(BaseResult):
    """A rate that the data cannot determine is None, with its reason in `undetermined`."""

    rates: Figures
    standard_errors: Figures
    log_likelihood: float
    matrix: list[list[float] | None]
    pairs_used: int
    pairs_dropped: Mapping[str, int]
    records_dropped: Mapping[str, int]
    undetermined: Mapping[str, str]
    observed: list[list[int]]
    expected: list[list[float]]
    stock: list[int]
    stock_quantity: list[float] | None
    quantity_name: str | None
    classes: Mapping[str, "Fit"] | None = None
    limiting_rates: Vector

    @property
    def expected_years(self) -> Figures:
        return tuple(rate and 1 / rate for rate in self.rates)

    def gist(self) -> dict[str, Any]:
        return self._fields("rates", "pairs_used", "log_likelihood")

    def document(self) -> dict[str, Any]:
        keys = {
            key: value
            for key, value in own_fields(self).items()
            if key not in ("classes", "limiting_rates")
        }
        classes = {name: each.document() for name, each in (self.classes or {}).items()}
        whole = {"status": "optimal", **keys, "expected_years": self.expected_years}
        return whole | ({"classes": classes} if classes else {})

    def tables(self) -> dict[str, Any]:
        fits = [(dict[str, str](), self)]
        if self.classes:
            fits = [({"class": name}, each) for name, each in [("", self), *self.classes.items()]]
        rates = [
            {**tag, "grade": grade, "rate": rate, "standard_error": error, "expected_years": years}
            for tag, each in fits
            for grade, (rate, error, years) in enumerate(
                zip(each.rates, each.standard_errors, each.expected_years, strict=True), 1
            )
        ]
        counts = [
            {
                **tag,
                "from": i + 1,
                "to": j + 1,
                "observed": each.observed[i][j],
                "expected": each.expected[i][j],
            }
            for tag, each in fits
            for i in range(len(each.stock))
            for j in range(i, len(each.stock))
        ]
        return {"rates": one_chunk(rates), "counts": one_chunk(counts)}

    def editable_files(self) -> dict[str, str]:
        fits = self.classes or {"": self}
        return starter_files(
            {name: (f.rates, f.stock_quantity or f.stock) for name, f in fits.items()}
        )


def curves(fit: Fit, times: Vector) -> Vector:
    """From new, the chance of each grade at each time, with undetermined rates at their limits."""
    return chances_with_limits(fit.limiting_rates, times)[:, 0]


def fit_inspections(inspections: Inspections) -> Fit:
    whole = _fit(inspections, inspections.records, inspections.latest, "")
    if not whole.pairs_used:
        dropped = {**inspections.dropped, **whole.records_dropped, **whole.pairs_dropped}
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
        notice(f"No pair of inspections is left to fit. Left out: {reasons}.")
    whole = replace(whole, records_dropped={**inspections.dropped, **whole.records_dropped})
    if inspections.class_names is None:
        return whole
    classes, records, latest = {}, inspections.records, inspections.latest
    for code, name in enumerate(inspections.class_names):
        if (own := records.classes == code).any():
            stock = latest and latest.where(latest.classes == code)
            classes[name] = _fit(inspections, records.where(own), stock, f"Class {name!r}: ")
    return replace(whole, classes=classes)


def _fit(inspections: Inspections, records: Records, latest: Records | None, prefix: str) -> Fit:
    if not len(records.assets):
        raise ModelError(f"No record can be used. Left out: {dict(inspections.dropped)}.")
    pairs, size = pair_up(records), inspections.n_grades
    latest = latest or pairs.latest
    counts = np.bincount(pairs.before * size + pairs.after, minlength=size * size).reshape(
        size, size
    )
    evidence = Evidence.of(pairs.before, pairs.after, pairs.intervals, size)
    found = estimate(evidence, counts)
    for grade, reason in found.undetermined.items():
        notice(f"{prefix}The data cannot determine the rate of grade {grade + 1}: {reason}.")

    def known(values: Vector) -> Figures:
        return tuple(None if g in found.undetermined else x for g, x in enumerate(values.tolist()))

    matrix = chances_with_limits(found.rates, np.ones(1))[0].tolist()
    unseen = [g for g in found.undetermined if not counts[: g + 1, g:].any()]
    quantities = np.bincount(latest.grades, latest.quantities, size).tolist()
    return Fit(
        rates=known(found.rates),
        standard_errors=known(found.errors),
        log_likelihood=found.log_likelihood,
        matrix=[None if grade in unseen else row for grade, row in enumerate(matrix)],
        pairs_used=len(pairs.before),
        pairs_dropped=pairs.dropped,
        records_dropped=pairs.records_dropped,
        undetermined={str(grade + 1): reason for grade, reason in found.undetermined.items()},
        observed=counts.tolist(),
        expected=evidence.expected_counts(found.rates).tolist(),
        stock=np.bincount(latest.grades, minlength=size).tolist(),
        stock_quantity=quantities if inspections.quantity_name else None,
        quantity_name=inspections.quantity_name,
        limiting_rates=found.rates,
    )
