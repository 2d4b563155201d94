"""`kind = "lindblad"`: a density matrix with thermal baths, with fixed jump operators, or closed."""
