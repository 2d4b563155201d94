"""What Markov networks and quantum systems share: discrete levels, their theory and their replay."""
