"""The space of ramps that an apparatus can play, and of parameters that are optimised with them."""
