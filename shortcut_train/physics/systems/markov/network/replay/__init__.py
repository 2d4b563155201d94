"""The independent judge of a network. It has every state and every link, and computes each formula as it is written."""
