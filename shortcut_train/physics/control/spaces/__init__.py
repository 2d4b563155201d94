"""The spaces of protocols: what is optimised, within which limits, and how it becomes steps."""
