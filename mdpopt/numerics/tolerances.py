"""The tolerances that the methods share. Each is a share of the size of what it compares.

None of them enters a bound, which allows for rounding by its own count of `EPSILON`. They decide
when a search stops, what counts as a tie, and what an answer is called.
"""

OPTIMAL_GAP = 1e-6
"""An answer whose bounds are this close is called optimal."""
ACCEPTED_GAP = 1e-8
"""A method tries nothing more from here, which leaves room for the errors of later steps."""
CLOSE = 1e-9
"""Figures from two computations, or one that was copied from a message, count as equal."""
FEASIBLE = 1e-9
"""A search aims to meet a limit this closely."""
TIGHT = 1e-11
"""Further work on a bound or a policy would gain no more than this."""
SUM_ROUNDING = 1e-12
"""What rounding does to a sum of a user's figures: 0.1 + 0.2 does not exceed 0.3."""
NOISE = 1e-13
"""What rounding does to computed values. An action changes only for a larger gain."""
UNDERFLOW = 1e-300
"""An absolute size: anything smaller counts as zero."""
