"""The run folder. No other part knows its files or its earlier formats."""
