"""What can be read off a word and its neighbours. A feature is a 64-bit key, computed for all words at once."""
