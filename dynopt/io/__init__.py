"""Files: saved results, model files and tables."""
