"""The figures of the tuning and simulation reports."""
