"""The work behind each command, which ties a problem, a simulator and a folder together."""
