"""Model and limits in, gains out.

This file imports nothing: the scan process reads `tuning.problem`, and must not load numpy or scipy with it.
"""
