"""What is minimised: a Problem, and the landscapes built on it."""
