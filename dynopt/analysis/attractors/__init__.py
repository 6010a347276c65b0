"""Where runs end up in the long term, and from which starts."""
