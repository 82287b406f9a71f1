"""Reachability, strongly connected components and end components."""
