"""What every part uses: errors, checks, limits, parameters, endings and the base of all results."""
