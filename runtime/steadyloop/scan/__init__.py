"""I/O and time: it reads the devices for the loops, and writes what they decide, on absolute deadlines."""
