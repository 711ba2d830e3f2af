"""Readings are judged here, and nowhere else in a loop: their range, jumps, gaps, and whether they are frozen."""
