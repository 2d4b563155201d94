"""Newton's method for known models."""
