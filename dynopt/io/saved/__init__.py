"""Results as versioned .npz files that hold no code."""
