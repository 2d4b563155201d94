"""Systems that are known only by running episodes."""
