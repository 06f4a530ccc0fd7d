"""Files, sentences as arrays, counts and batches."""
