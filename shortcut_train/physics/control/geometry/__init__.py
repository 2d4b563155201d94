"""Slow driving at one temperature: the friction tensor, and the shortest path in it."""
