"""The summary of a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdpopt.maintenance.fitting.covariates import Covariate, Term
from mdpopt.maintenance.fitting.fit import Fit
from mdpopt.maintenance.fitting.hazards import RUN_OFF, WIDTH
from mdpopt.report.results import summarise
from mdpopt.report.summary import Grid, Summary, cut, figure, significant

LEVEL = 0.05
CLEAR_MISS = 2.6
"""In standard deviations. Of six counts, one is this far off about one time in twenty."""


def _effect(covariate: Covariate, term: Term, row: Mapping[str, Any]) -> str:
    """A coefficient as the factor between two values that occur."""
    low, high = term.ends
    moves = (high - low) * (row["estimate"] + WIDTH * row["standard_error"] * np.array([0, -1, 1]))
    times, least, most = (figure(float(x), 3) for x in np.exp(moves.clip(-700, 700)))
    rate = "each rate" if row["grade"] is None else f"the rate out of grade {row['grade']}"
    if term.level is not None:
        change = f"for {covariate.levels[int(term.level)]} in place of {row['against']}"
    else:
        ends = [
            f"{significant(x, 3):,.12g}"
            for x in (np.exp(term.ends) if covariate.form == "log" else term.ends)
        ]
        change = f"as {covariate.column} rises from {ends[0]} to {ends[1]}"
    return f"{change}, {rate} is multiplied by {times} (95% interval {least} to {most})"


def _covariate_words(fit: Fit) -> list[str]:
    words, own = [], list(zip(fit.hazards.terms(), fit.coefficients, strict=True))
    for number, covariate in enumerate(fit.hazards.design.covariates):
        rows = [(term, row) for term, row in own if term.covariate == number]
        apart = {x["covariate"]: x["undetermined"] for _, x in rows if x["undetermined"] in RUN_OFF}
        words += [f"{name} stands apart, with no finite ratio: {x}." for name, x in apart.items()]
        if (p := fit.p_values[covariate.name]) is None:
            reason = rows[0][1]["undetermined"]
            words += [f"{covariate.name} could not be fitted: {reason}."] * (not apart)
            continue
        chance = "p < 0.001" if p < 1e-3 else f"p = {p:.2g}"
        known = (each for each in rows if each[1]["standard_error"])
        term, row = max(
            known, key=lambda each: abs(each[1]["estimate"]) / each[1]["standard_error"]
        )
        verdict = "matters" if p < LEVEL else f"has no {'other ' * bool(apart)}clear effect"
        lead = "Most clearly" if len(rows) > 1 and p < LEVEL else "For example"
        words.append(
            f"{covariate.name} {verdict} ({chance}). {lead}, {_effect(covariate, term, row)}."
        )
    return words


def _holdout_words(fit: Fit) -> list[str]:
    if not (own := fit.holdout):
        return []
    misses = np.abs(np.subtract(own["observed"], own["predicted"])) / np.maximum(own["spread"], 0.5)
    grade = int(misses.argmax())
    verdict = (
        "That is more than chance explains"
        if misses[grade] > CLEAR_MISS
        else "That is within chance"
    )
    words = [
        f"On {own['pairs']:,} pairs of assets that it had not seen, the fit's worst miss was in "
        f"grade {grade + 1}: it predicted {own['predicted'][grade]:,.0f}, and "
        f"{own['observed'][grade]:,.0f} were found. {verdict}."
    ]
    if fit.coefficients:
        full, plain = own["log_likelihood"], own["log_likelihood_without_covariates"]
        error = own["gain_standard_error"]
        verdict = "better" if full > plain else "worse"
        verdict = verdict if abs(full - plain) > WIDTH * error else "not clearly better or worse"
        words.append(
            f"With the covariates it predicts {verdict}: the log-likelihood per pair is "
            f"{full:.4f}, against {plain:.4f} without them. The difference has a standard error "
            f"of {error:.2g}."
        )
    if count := own["pairs_unforeseen"]:
        words.append(
            f"{count:,} of those pairs made a move that no other asset did, and are not scored."
        )
    return words


def _further_grids(fit: Fit, most_rows: int) -> list[Grid]:
    grids = []
    if fit.coefficients:
        keys = ("estimate", "standard_error", "hazard_ratio", "lower", "upper")
        rows = []
        for x in fit.coefficients:
            name = x["covariate"] + f" against {x['against']}" * bool(x["against"])
            # The ratio for one more vehicle differs from 1 only in its later digits.
            digits = int(np.clip(3 - np.log10(x["standard_error"] or 1), 4, 12))
            figures = (significant(x[key], digits if key in keys[2:] else 4) for key in keys)
            rows.append((name, x["grade"] or "all", *figures))
        header = ("covariate", "grade", *(key.replace("_", " ") for key in keys))
        grids.append(
            cut("Coefficients, with 95% intervals of the ratios", header, rows, 3 * most_rows)
        )
    if own := fit.holdout:
        keys_ = [
            "observed",
            "predicted",
            *["predicted_without_covariates"] * bool(fit.coefficients),
        ]
        counts = [(g + 1, *(round(own[key][g], 1) for key in keys_)) for g in range(len(fit.stock))]
        names = ["grade", *(key.replace("_", " ") for key in keys_)]
        grids.append(Grid("Held-out pairs, by the grade in which they end", names, counts))
    return grids


@summarise.register
def _summarise(fit: Fit, most_rows: int) -> Summary:
    grades = range(1, len(fit.stock) + 1)
    findings = [
        f"Fitted to {fit.pairs_used:,} pairs of inspections; "
        f"log-likelihood {figure(fit.log_likelihood, 10)}."
    ]
    for grade, why in fit.undetermined.items():
        findings.append(f"The rate of grade {grade} is undetermined: {why}.")
    findings += _covariate_words(fit) + _holdout_words(fit)
    columns: dict[str, Any] = {
        "grade": grades,
        "rate": [*fit.rates, None],
        "standard error": map(significant, [*fit.standard_errors, None]),
        "expected years": map(significant, [*fit.expected_years, None]),
        "assets now": fit.stock,
    }
    if fit.stock_quantity and fit.quantity_name:
        columns[fit.quantity_name] = fit.stock_quantity
    header = ["from", *(f"to {grade}" for grade in grades)]
    unknown: Any = [None] * len(grades)
    matrix = [[g, *map(significant, row or unknown)] for g, row in enumerate(fit.matrix, 1)]
    counts = [
        [
            i + 1,
            *(f"{round(fit.observed[i][j], 1)} / {x:.1f}" * (j >= i) for j, x in enumerate(row)),
        ]
        for i, row in enumerate(fit.expected)
    ]
    dropped = [
        (what, reason.replace("_", " "), count)
        for what, reasons in (("records", fit.records_dropped), ("pairs", fit.pairs_dropped))
        for reason, count in reasons.items()
    ]
    title = "Rates" + ", at the covariates' means" * bool(fit.coefficients)
    grids = [
        Grid(title, list(columns), list(zip(*columns.values(), strict=True))),
        *_further_grids(fit, most_rows),
        Grid("One-period matrix", header, matrix),
        Grid("Pairs observed / expected", header, counts),
        *[Grid("Left out", ("what", "why", "count"), dropped)] * bool(dropped),
    ]
    if fit.classes:
        header = ["class", "pairs", *(f"grade {g}" for g in grades[:-1])]
        rows = [(name, x.pairs_used, *map(significant, x.rates)) for name, x in fit.classes.items()]
        grids.append(cut("Rates by class", header, rows, most_rows))
    return Summary(f"Deterioration through {len(grades)} grades", findings, grids)
