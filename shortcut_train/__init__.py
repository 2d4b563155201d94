"""Least-dissipation protocols between thermal states."""
