"""Files, sentences as arrays, and counts."""
