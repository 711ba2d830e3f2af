"""Simulated plants, in virtual time or behind real protocols."""
