"""The global minimum of a formula, with a proof."""
