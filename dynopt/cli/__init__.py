"""The command line. Importing this loads no numerical library, so `--help` is quick."""

from dynopt.cli.entry import main

__all__ = ["main"]
