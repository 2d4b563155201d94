"""What a user states: keys, formulas and protocols. There is no physics here."""
