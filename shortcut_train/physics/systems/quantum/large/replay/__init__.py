"""The independent judge of a large quantum system: QuTiP's operators on all levels, and a Runge–Kutta method."""
