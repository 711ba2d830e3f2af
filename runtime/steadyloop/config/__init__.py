"""The configuration file: its schema, and loading with errors that name file, line and key."""
