"""The two-level system, whose steps and whose classical optimum have closed forms."""
