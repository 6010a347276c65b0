"""The parts of `equilibria`: its equations, its interval tests, and the search over boxes."""
