"""Systems that are given by equations: flows and maps."""
