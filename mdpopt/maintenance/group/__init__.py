"""A group of identical facilities, and the ways to level its yearly bill."""
