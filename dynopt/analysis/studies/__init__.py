"""Many runs side by side: over parameters, or over methods."""
