"""Answer a call with the wrong arguments by showing the right one."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import ParamSpec, TypeVar

from mdpopt.core.settings import Settings
from mdpopt.errors import CallError

P = ParamSpec("P")
T = TypeVar("T")

PLACES = {
    **{each.name: "is a setting, as in study.solve({}=...)" for each in fields(Settings)},
    **dict.fromkeys(
        (
            "criterion",
            "limits",
            "start",
            "variance_weight",
            "deterministic",
            "prices",
            "policies",
            "uncertainty",
        ),
        "is part of the question, as in Study(model, {}=...)",
    ),
    **dict.fromkeys(("budget_cap", "risk_limit"), "is part of the model, as in Group(..., {}=...)"),
}


def explaining_misuse(function: Callable[P, T]) -> Callable[P, T]:
    """A function's `**given` stands for the settings, and its signature lists them."""
    signature = inspect.signature(function)
    listed = dict(signature.parameters)
    for name, each in inspect.signature(Settings).parameters.items() if "given" in listed else ():
        listed.setdefault(name, each.replace(kind=each.KEYWORD_ONLY))
    signature = signature.replace(parameters=[x for x in listed.values() if x.name != "given"])

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            name = function.__qualname__.removesuffix(".__init__")
            own = [each for each in signature.parameters.values() if each.name != "self"]
            shown = ", ".join(x.name + "=..." * (x.kind is x.KEYWORD_ONLY) for x in own)
            strays = [key for key in kwargs if key in PLACES and key not in signature.parameters]
            hints = "".join(f" {key} {PLACES[key].format(key)}." for key in strays)
            raise CallError(f"{name}: {error}.{hints} The call is {name}({shown}).") from None
        return function(*args, **kwargs)

    vars(call)["__signature__"] = signature
    return call
