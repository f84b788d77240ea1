"""The methods, their one driver and their one optimality check."""
