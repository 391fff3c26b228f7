"""From a fitted surrogate to a result: its figures, and the warnings that go with them."""
