"""The scan process: timer, loops with their modes and faults, and the link to the service process."""
