"""Langevin equations whose trajectories are sampled. This is the only user of Numba."""
