"""When alarms come and go."""
