"""`kind = "langevin"`: Langevin equations. Linear ones are solved by their moments, and others are sampled."""
