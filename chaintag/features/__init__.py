"""The features of a word and its neighbours, for both trainable and frozen models. A feature is a 64-bit key."""
