"""Branch and bound on interval enclosures, which suits few variables in any formula.

`search` takes boxes from the `frontier`. `pruning` has the cheap tests, and `tightening` applies the
`minorants`.
"""
