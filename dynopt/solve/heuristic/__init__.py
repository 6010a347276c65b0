"""Global searches that prove nothing."""
