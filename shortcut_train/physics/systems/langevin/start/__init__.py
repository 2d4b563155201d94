"""Distributions of positions at the start: Gibbs states, and densities that a problem states."""
