"""XPPAUT's .ode files, read as model files. Nothing in them is ever run."""
