"""The other solvers. Each function does the set-up and returns the call that is timed."""
