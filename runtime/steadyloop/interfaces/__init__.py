"""The ways in: the command line, the web page with HTTP, and OPC UA. Each is thin, over the station's commands."""
