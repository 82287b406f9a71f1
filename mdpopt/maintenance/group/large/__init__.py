"""A group of any size: a bound from one facility, and a lookahead on the counts."""
