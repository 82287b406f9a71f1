"""The optimum without limits: the steps of dynamic programming, each with its proof."""
