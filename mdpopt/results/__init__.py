"""What a solve, an evaluation or an experiment returns."""
