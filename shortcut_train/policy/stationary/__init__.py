"""The parts of `feedback` for a rule that runs for ever. An episode is a chain of some horizons."""
