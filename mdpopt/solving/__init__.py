"""Choose a method, run it, check it against policy iteration, and certify it."""
