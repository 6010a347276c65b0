"""One run or many, of any system."""
