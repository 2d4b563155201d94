"""Rules that act on readings: the closed loop, the conditional state, and the scoring of both."""
