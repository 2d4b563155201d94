"""How systems with continuous coordinates move: by their moments, or along sampled trajectories."""
