"""`minimize`: the searches for a record, and the proof of a lower bound."""
