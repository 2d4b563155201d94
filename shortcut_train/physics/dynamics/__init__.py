"""Exact steps and steady states, with a file for each kind of system."""
