"""What is asked of a protocol: its quantities, the objective and the conditions."""
