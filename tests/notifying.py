def texts_into(texts):
    """A `notify` that collects each caveat's text once, as a user sees them."""
    return lambda caveat: caveat.text in texts or texts.append(caveat.text)
