"""The kinds of system. `choice.system_of` picks one, and all else is asked of it."""
