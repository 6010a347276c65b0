"""The data that users bring: text files, CSV, and columns of numbers."""
