"""Ray start-up, rollout actors, the Tune sweep and cluster submission."""
