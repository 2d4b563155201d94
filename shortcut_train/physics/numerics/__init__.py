"""Steppers, derivatives and periodic states. Nothing here knows of a problem."""
