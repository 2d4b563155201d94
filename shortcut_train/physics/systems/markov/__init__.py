"""`kind = "markov"`: populations that jump along links."""
