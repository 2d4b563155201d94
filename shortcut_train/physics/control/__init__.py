"""What all kinds of system share: spaces of protocols, goals, environments, ensembles and scoring."""
