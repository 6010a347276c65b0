"""`minimize`: the searches for a incumbent, and the proof of a lower bound."""
