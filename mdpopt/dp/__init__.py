"""Dynamic programming: policy and value iteration, backward induction, topological order."""
