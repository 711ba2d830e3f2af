"""The service process: one command layer, with OPC UA and the web as thin faces on it."""
