"""Deterioration rates from inspection records."""
