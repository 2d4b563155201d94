"""Protocols of a model whose generator is sparse. All derivatives come from one pass backwards through the steps."""
