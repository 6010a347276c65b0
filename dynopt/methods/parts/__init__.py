"""What the searches are built from. Nothing here is a method."""
