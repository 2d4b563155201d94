"""Running inside a Slurm job: what it was given, and a private Ray on all of its nodes."""
