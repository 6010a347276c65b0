"""One expression graph made from another."""
