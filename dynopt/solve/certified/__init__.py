"""The global minimum of a formula, with a proof.

`structure` splits a problem into parts, and `proof` puts their bounds together. For each part, `portfolio`
shares the work between `exploration`, which lowers the `incumbent`, and the two searches that raise the
bound: one on `interval` enclosures, and one on `linear` relaxations.
"""
