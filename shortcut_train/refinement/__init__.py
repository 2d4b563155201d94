"""The direct solve, and its starts."""
