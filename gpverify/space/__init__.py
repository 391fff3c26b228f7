"""The kinds of parameter: how each is declared, drawn, laid on an axis and handed to a model."""
