"""Being a process: children, links to them, the log, systemd and real-time scheduling."""
