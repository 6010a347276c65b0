"""What several plots draw: the landscape, the vector field, and the path of a run."""
