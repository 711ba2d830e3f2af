"""A loop's logic, from raw readings to raw outputs. It does no I/O, reads no clock and writes no log."""
