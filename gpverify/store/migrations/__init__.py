"""What earlier releases stored, turned into today's. No file outside this folder names a format."""
