"""What a run folder remembers of its problem, to notice a change."""
