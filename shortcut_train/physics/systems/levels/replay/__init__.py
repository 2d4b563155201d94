"""The second method for systems with discrete levels, in QuTiP."""
