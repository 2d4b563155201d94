"""Markov systems that are stated by variables or are large: spins, lattices and reactions."""
