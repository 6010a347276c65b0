"""The analyses, one to a file, each written against the System interface."""
