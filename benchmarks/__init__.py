"""Benchmarks and the reproduction of the paper. Not part of the package."""
