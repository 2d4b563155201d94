"""Uncertain parameters: one protocol for several members, each of which is a system of any kind."""
