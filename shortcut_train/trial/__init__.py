"""One trial: learn, refine, check, judge."""
