"""Controllers as plain state machines: no I/O, no clock, standard library only."""
