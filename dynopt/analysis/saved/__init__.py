"""The file format of `save` and `load`, which docs/files.md describes."""
