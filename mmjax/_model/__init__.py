"""Expressions, constraints, problems and files, and their lowering to a standard form."""
