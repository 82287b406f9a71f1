"""Model files, policy files and result files."""
