"""What is optimised: the long-run average, a discounted sum, a sum over a horizon, or a total."""

import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from mdpopt.core.axes import Labelled, as_pandas, unwrapped
from mdpopt.core.naming import plain
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.numerics.checks import finite_number, float_array, non_negative, whole_number

MAX_HORIZON = 100_000


def _discount(factor: float | None, rate: float | None) -> Fraction:
    if factor is not None and rate is not None:
        raise ModelError("Give a discount factor or a discount rate, not both.")
    if rate is not None:
        return 1 / (1 + Fraction(non_negative(rate, "The discount rate")))
    if factor is not None and not 0 <= finite_number(factor, "The discount factor") <= 1:
        raise ModelError(f"The discount factor must be between 0 and 1, not {factor}.")
    return Fraction(1.0 if factor is None else float(factor))


def _set_factor(criterion: object, factor: float | None, rate: float | None) -> None:
    exact = _discount(factor, rate)
    object.__setattr__(criterion, "exact_factor", exact)
    object.__setattr__(criterion, "factor", float(exact) if rate is None else 1 / (1 + float(rate)))
    object.__setattr__(criterion, "notices", _rate_notices(rate))


def _rate_notices(rate: float | None) -> tuple[str, ...]:
    if rate is None or rate < 0.5:
        return ()
    return (
        f"A discount rate of {rate:g} is {rate:.0%} a period, a factor of {1 / (1 + rate):.4g}. "
        + ("Was a discount factor meant?" if rate <= 1 else f"Was {rate / 100:g} meant?"),
    )


class _Undiscounted:
    factor, exact_factor, exit_prob = 1.0, Fraction(1), 0.0
    periods = 1
    notices = ()

    @property
    def weights(self) -> Vector:
        """What the objective counts for the mean cost of each decision rule."""
        return np.ones(1)


@dataclass(frozen=True)
class Average(_Undiscounted):
    """The long-run average per period, or per unit of time where steps have durations.

    A result's `gains` are that average from each state, and its `values` are the bias.

    Examples
    --------
    >>> from mdpopt import MDP, Average, solve
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 33]], metrics={"down": [[0, 0], [1, 1]]})
    >>> solve(machine, Average()).gains.tolist()
    [2.0, 2.0]
    """

    name = "average"


@dataclass(frozen=True, init=False)
class Discounted:
    """The expected discounted sum over an infinite horizon. The first period is not discounted.

    Parameters
    ----------
    factor : float, optional
        The discount factor per period.
    rate : float, optional
        Or the discount rate, for a factor of 1 / (1 + rate).

    Examples
    --------
    >>> from mdpopt import Discounted
    >>> Discounted(rate=0.25)
    Discounted(factor=0.8)
    """

    factor: float
    notices: tuple[str, ...] = field(repr=False)
    exact_factor: Fraction = field(repr=False, compare=False)
    name = "discounted"
    periods = 1

    def __init__(self, *, factor: float | None = None, rate: float | None = None) -> None:
        if factor is None and rate is None:
            raise ModelError("The discounted criterion needs a discount factor or a discount rate.")
        _set_factor(self, factor, rate)
        if self.factor == 1:
            raise ModelError(
                "A discount factor must be below 1. Without discounting, use the criterion "
                '"total" (Total) if the sum ends, as in an episode or a shortest path, and '
                '"average" (Average) if it goes on for ever.'
            )

    @property
    def exit_prob(self) -> float:
        """One less the factor, with the digits that the rounded factor has lost."""
        return float(1 - self.exact_factor)

    @property
    def weights(self) -> Vector:
        return np.array([1 / self.exit_prob])


@dataclass(frozen=True, init=False, repr=False)
class FiniteHorizon:
    """The expected sum over some periods. The result has `policy_by_period` and `values_by_period`.

    Parameters
    ----------
    horizon : int
        The number of periods.
    factor : float, optional
        The discount factor per period.
    rate : float, optional
        Or the discount rate, for a factor of 1 / (1 + rate).
        With neither, nothing is discounted.
    terminal : array, mapping or function of a state, optional
        The cost, or the reward, of the state that is left after the last period. It is discounted
        by `factor ** horizon`. A state that a mapping leaves out has 0.

    Examples
    --------
    >>> from mdpopt import FiniteHorizon
    >>> FiniteHorizon(20, factor=0.95)
    FiniteHorizon(horizon=20, factor=0.95)
    """

    horizon: int
    factor: float
    notices: tuple[str, ...] = field(repr=False)
    exact_factor: Fraction = field(repr=False, compare=False)
    terminal: Any = field(hash=False)
    name = "finite"

    def __init__(
        self,
        horizon: int,
        *,
        factor: float | None = None,
        rate: float | None = None,
        terminal: Any = None,
    ) -> None:
        object.__setattr__(self, "horizon", whole_number(horizon, "The horizon", 1, MAX_HORIZON))
        _set_factor(self, factor, rate)
        terminal = unwrapped(terminal, "terminal")
        if hasattr(terminal, "items"):
            terminal = terminal if isinstance(terminal, Labelled) else dict(terminal.items())
        elif terminal is not None and not (callable(terminal) or isinstance(terminal, str)):
            array = float_array(terminal, "terminal, unless it is a mapping or a function,")
            terminal = array.tolist()
        object.__setattr__(self, "terminal", terminal)

    def __repr__(self) -> str:
        terminal = f", terminal={reprlib.repr(self.terminal)}" * (self.terminal is not None)
        return f"FiniteHorizon(horizon={self.horizon}, factor={self.factor}{terminal})"

    @property
    def periods(self) -> int:
        return self.horizon

    @property
    def weights(self) -> Vector:
        return self.factor ** np.arange(self.horizon, dtype=float)


@dataclass(frozen=True, repr=False)
class Total(_Undiscounted):
    """The expected sum over all periods, undiscounted: a stochastic shortest path, or an episode.

    Staying for ever at no cost counts as zero. A state whose total is infinite has the value `inf`
    or `-inf`; if the start's is, the error names the cause.

    Parameters
    ----------
    until : list of states, mask, mapping to truth values, or function of a state, optional
        The sum ends on reaching one of these, and only the policies that surely reach one compete.

    Examples
    --------
    >>> from mdpopt import MDP, Total, solve
    >>> P = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]  # wait at no cost, or pay 1 to reach the goal
    >>> trip = MDP.from_arrays(P, cost=[[0, 1], [0, 0]])
    >>> solve(trip, Total(), start=0).objective, solve(trip, Total(until=[1]), start=0).objective
    (0.0, 1.0)
    """

    until: Any = field(default=None, hash=False)
    mask: Mask | None = field(default=None, init=False, compare=False)
    """`until` by post-decision state, once a problem has found those."""
    name = "total"

    def __post_init__(self) -> None:
        until = unwrapped(self.until, "until")
        if isinstance(until, np.ma.MaskedArray):
            until = until.filled(False) if until.dtype == bool else until.compressed()
        if as_pandas(until) is not None:
            raise ModelError("until is a table. Give one of its columns.")
        if isinstance(until, Mapping) and not isinstance(until, Labelled):
            until = {state: plain(flag) for state, flag in until.items()}
        elif isinstance(until, Iterable) and not isinstance(until, str | tuple | frozenset | dict):
            until = list(map(plain, until))
        object.__setattr__(self, "until", until)

    def __repr__(self) -> str:
        return f"Total(until={reprlib.repr(self.until)})" if self.is_fixed else "Total()"

    @property
    def is_fixed(self) -> bool:
        """Whether the user says where the sum ends."""
        return self.until is not None or self.mask is not None

    def located(self, mask: Mask) -> "Total":
        found = Total(self.until)
        object.__setattr__(found, "mask", mask)
        return found


Criterion = Average | Discounted | FiniteHorizon | Total
