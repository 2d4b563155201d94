"""What a user states: keys, operators, limits and protocols."""
