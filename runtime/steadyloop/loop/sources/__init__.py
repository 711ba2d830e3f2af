"""Whoever may have an output. Each gives a demand, and none touches the output."""
