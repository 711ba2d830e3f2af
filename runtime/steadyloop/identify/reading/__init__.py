"""Trend files, as loggers, historians and spreadsheets save them."""
