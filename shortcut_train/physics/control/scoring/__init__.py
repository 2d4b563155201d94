"""From what a system says of a protocol to the figures that a user gets, with the checks of those."""
