"""What noise does near an equilibrium, predicted without a run."""
