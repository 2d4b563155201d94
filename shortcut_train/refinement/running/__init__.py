"""How refinement's solves are run: against a clock, under watch, on record, and perhaps in other processes."""
