"""Branch and bound on linear relaxations, which suits many variables with simple terms.

`reformulation` gives each nonlinear term a column of its own, and `identities` adds equations between them.
`propagation` shrinks boxes of columns, `envelopes` puts lines around the terms, and `search` does the rest.
"""
