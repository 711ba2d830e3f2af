"""The drivers that ship with steadyloop, found through the `steadyloop.drivers` entry points."""
