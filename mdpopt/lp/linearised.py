"""A user's Pyomo model as linear rows over continuous and integer variables, or a refusal.

Pyomo's compiler passes over whatever it does not know. So logic is rewritten first, by Pyomo's own
transformations, and any other active component is refused.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import pyomo.core as pyo
from pyomo.common.log import LoggingIntercept

from mdpopt.errors import ModelError

UNDERSTOOD = {
    "Block", "BooleanVar", "BuildAction", "BuildCheck", "Constraint", "Expression",
    "ExternalFunction", "Objective", "Param", "Port", "RangeSet", "Set", "SetOf", "Suffix", "Var",
}  # fmt: skip
LOGIC = {"Complementarity", "Disjunct", "Disjunction", "LogicalConstraint"}
STEPS = ("mpec.simple_disjunction", "contrib.logical_to_disjunctive")


def _unknown(model: Any) -> Iterator[Any]:
    for component in model.component_objects(active=True):
        if component.ctype.__name__ not in UNDERSTOOD:
            yield from (each for each in component.values() if getattr(each, "active", True))


def require_plain_domain(variable: Any) -> None:
    least, _, step = variable.domain.get_interval()
    if not (step == 0 or (step == 1 and (least is None or least == int(least)))):
        raise ModelError(
            f"{variable.name} has the domain {variable.domain}, which is neither an interval nor "
            "a range of integers. Write it as a multiple of an integer variable, or as a sum of "
            "binaries."
        )


class Linearised:
    """`model` is the user's own, or a rewritten copy if that holds logic.

    `shares` are variables known to be at most 1, from which the rows get their big-M.
    """

    def __init__(self, model: Any, shares: Sequence[Any] = ()) -> None:
        self.model, self._originals = model, dict[int, Any]()
        self._big_m: Any = None
        self._booleans: list[tuple[Any, Any]] = []
        if any(each.ctype.__name__ in LOGIC for each in _unknown(model)):
            self._rewrite(model, shares)
        for each in _unknown(self.model):
            kind = each.ctype.__name__
            advice = {
                "SOSConstraint": "Write it with binary variables; a Piecewise takes pw_repn='INC'.",
                "Disjunct": "Put it into a Disjunction, or deactivate it.",
            }.get(kind, "Rewrite it as linear rows, or deactivate it.")
            raise ModelError(
                f"{each.name} is of the type {kind}, which cannot be checked. {advice}"
            )

    def _rewrite(self, model: Any, shares: Sequence[Any]) -> None:
        import pyomo.environ  # noqa: F401 - registers the transformations
        from pyomo.gdp import Disjunct

        memo, blocks = dict[Any, Any](), (pyo.Block, Disjunct)
        self.model = model.clone(memo)
        for kind in (pyo.Var, pyo.Constraint, pyo.Objective):
            own = model.component_data_objects(kind, descend_into=blocks)
            self._originals |= {id(memo[id(each)]): each for each in own}
        booleans = model.component_data_objects(pyo.BooleanVar, descend_into=blocks)
        self._booleans = [(each, memo[id(each)]) for each in booleans]
        self._copies = memo  # keeps every id in use
        unbounded = [memo[id(each)] for each in shares if each.ub is None]
        for each in unbounded:
            each.setub(1)
        self._big_m = pyo.TransformationFactory("gdp.bigm")
        try:
            with LoggingIntercept(module="pyomo", level=logging.WARNING):
                for step in STEPS:
                    transformation: Any = pyo.TransformationFactory(step)
                    transformation.apply_to(self.model)
                self._big_m.apply_to(self.model)
        except Exception as error:  # Pyomo's transformations share no base class of errors
            cause = " ".join(str(error).split())
            advice = " Under Total the counts have no bound: give M in a Suffix named BigM."
            raise ModelError(
                f"Pyomo cannot write the logic as linear rows: {cause}"
                + advice * ("estimate M" in cause and not shares)
            ) from error
        for each in unbounded:
            each.setub(None)

    def original(self, component: Any) -> Any:
        """The user's own that this is a copy of; itself if it is no copy."""
        return self._originals.get(id(component), component)

    def is_users(self, row: Any) -> bool:
        return self._big_m is None or id(row) in self._originals

    def name_of(self, row: Any) -> str:
        """A generated row is named after what it stands for."""
        if self._big_m is not None and not self.is_users(row):
            for source in (self._big_m.get_src_constraint, self._big_m.get_src_disjunction):
                with suppress(Exception), LoggingIntercept(module="pyomo"):
                    return str(source(row).name)
        return str(row.name)

    def load_booleans(self, values: dict[int, float]) -> None:
        """`values` holds those of the binaries, by their ids."""
        for own, copy in self._booleans:
            binary = self.original(copy.get_associated_binary())
            if id(binary) in values and not own.fixed:
                own.set_value(bool(round(values[id(binary)])))
