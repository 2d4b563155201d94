"""Systems with continuous coordinates: Langevin equations, and the quantum oscillator."""
