"""What backs a result: theory, the replay, and the scoring of a protocol."""
