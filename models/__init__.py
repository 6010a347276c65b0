"""The shipped model files. `dynopt models` lists them, and `dynopt.load_model` reads one by its name."""
