"""`minimize`: the searches for an incumbent, and the proof of a lower bound."""
