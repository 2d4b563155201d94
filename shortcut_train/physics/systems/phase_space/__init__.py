"""What Langevin equations and the oscillator share: formulas of variables, and their first two moments."""
