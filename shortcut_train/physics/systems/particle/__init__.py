"""`kind = "particle"`: the density of an overdamped particle on a line or a ring."""
