"""Series for dz/dt = G(t) z, where G is a sum of sparse matrices and the state oscillates. No map is built."""
