"""The one entry point, and what it returns."""
