"""The optimum beside each named policy."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from mdpopt.api import monitored
from mdpopt.core.answers import Answer, document_of, one_chunk, tables_of
from mdpopt.core.settings import Settings
from mdpopt.errors import InfeasibleError, ModelError, OutOfTimeError, TooLargeError
from mdpopt.files.loading import as_study
from mdpopt.files.study import Study, origin_of
from mdpopt.monitor import Caution, caution, checkpoint, notice, progress, writing


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison(Answer):
    optimal: Any
    """The result of `solve`, or None where the model is too large for one."""
    policies: tuple[dict[str, Any], ...]
    results: Mapping[str, Any]
    """Each policy's whole result, by name."""

    def _document(self) -> dict[str, Any]:
        return {
            "status": self.optimal.status if self.optimal else "feasible",
            "optimal": self.optimal and document_of(self.optimal),
            "policies": self.policies,
        }

    def _tables(self) -> dict[str, Any]:
        rows = [_entry("optimal", self.optimal, self.optimal)] if self.optimal else []
        own = tables_of(self.optimal) if self.optimal else {}
        return {"comparison": one_chunk([*rows, *self.policies]), **own}


def compare(model: Study | str | os.PathLike[str], **options: Any) -> Comparison:
    """Solve a study, and evaluate each of its `[[policies]]`. Takes the settings of `solve`."""
    study = as_study(model)
    if study.kind == "portfolio":
        raise ModelError("A portfolio has no policies to compare. Sweep its budget instead.")
    return monitored(
        Settings(**options), (), lambda: _compare(study, options), **origin_of(study).inputs
    )


def _compare(study: Study, options: dict[str, Any]) -> Comparison:
    total, optimal, results = len(study.policies) + 1, None, {}
    progress("Comparing", "the optimum", 0, total)
    try:
        optimal = study.solve(**options)
    except (OutOfTimeError, TooLargeError) as error:
        if not study.policies:
            raise
        caution(f"There is no optimum beside these policies. {error.cause}")
    if not study.policies:
        notice("The model file has no [[policies]] entry to compare the optimum with.")
    for done, name in enumerate(study.policies, 1):
        progress("Comparing", name, done, total)
        try:
            checkpoint()
            results[name] = study.evaluate(name, **options)
        except (InfeasibleError, OutOfTimeError, TooLargeError) as error:
            if optimal is None and not results and done == len(study.policies):
                raise
            late = isinstance(error, OutOfTimeError)
            caution(f"The policy {name!r} is left out. {error.cause if late else error}")
    for name, result in [("optimal", optimal), *results.items()]:
        for text in result.notices if result else ():
            notice(Caution(f"{name}: {text}") if isinstance(text, Caution) else text)
    with writing():
        entries = tuple(_entry(name, result, optimal) for name, result in results.items())
    return Comparison(optimal=optimal, policies=entries, results=results)


def _entry(name: str, result: Any, optimal: Any) -> dict[str, Any]:
    gap, violations = None, list(result.violations or ())
    if optimal is not None and not violations:
        loss = optimal.sense * (result.objective - optimal.objective)
        size = abs(optimal.objective)
        gap = 0.0 if abs(loss) <= 1e-11 * size else loss / size if size else None
    return {
        "name": name,
        "objective": result.objective,
        "mean": result.mean,
        "variance": result.variance,
        "gap": gap,
        "violations": violations,
        "method": result.method,
        "parameters": {},
        **further_keys(result),
    }


def further_keys(result: Any) -> dict[str, Any]:
    """What only some results add to their row: a standard error, an overrun, their details."""
    overrun = getattr(result, "cap_overrun", None)
    optional = {"standard_error": result.standard_error, "cap_overrun": overrun and asdict(overrun)}
    return {**{key: each for key, each in optional.items() if each is not None}, **result.details}
