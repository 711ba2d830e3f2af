"""Why a loop has gone bad, from a record of its setpoint, PV and output."""
