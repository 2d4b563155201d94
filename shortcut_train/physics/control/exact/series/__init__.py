"""The integrator and the episodes of a model whose steps are summed as series."""
