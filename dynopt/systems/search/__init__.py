"""Systems that are an explicit state and a step rule."""
