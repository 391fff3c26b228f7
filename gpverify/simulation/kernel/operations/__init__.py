"""What each torch operation means for one point."""
