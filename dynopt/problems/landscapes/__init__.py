"""Functions that a method descends, over one or more copies of a problem's variables."""
