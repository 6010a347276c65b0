"""A plot for each result. Nothing here calls `show`."""
