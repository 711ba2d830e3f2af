"""Recorded data in, model out."""
