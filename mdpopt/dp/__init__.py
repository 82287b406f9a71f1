"""Dynamic programming: evaluation, policy and value iteration, backward induction."""
