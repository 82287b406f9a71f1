"""Pyomo formulations, solver adapters and export."""
