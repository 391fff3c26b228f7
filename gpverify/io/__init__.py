"""Problem files, tables and the run folder."""
