"""The jobs that tie a problem, a simulator and a folder together."""
