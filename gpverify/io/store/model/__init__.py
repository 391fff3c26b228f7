"""What a model depends on, so that a run folder can tell when it has changed."""
