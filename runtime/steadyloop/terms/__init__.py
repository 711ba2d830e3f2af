"""The words that every part shares: the driver protocol, states and causes, messages, keys and alarms."""
