"""The equation of motion of a large quantum system: for its kets, or for its density matrix."""
