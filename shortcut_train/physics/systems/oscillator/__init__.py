"""`kind = "oscillator"`: the quantum harmonic oscillator."""
