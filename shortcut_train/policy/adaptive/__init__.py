"""The parts of `fast` on a simulator: a Gaussian policy that learns its covariance as well as its mean."""
