"""Solve a chain's equations, with every entry of the answer right to its own size.

The equations are (exit_prob + outflow) x - moves x = rhs, where a state's outflow is the sum of
its moves to other states. Their solution is well conditioned in the moves and exits, however
rare those are, and only a subtraction on the diagonal can spoil it.
"""
