"""LSL streams in and out."""
