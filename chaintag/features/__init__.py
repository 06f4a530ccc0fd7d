"""What can be read off a word and its neighbours, for training and for frozen models. A feature is a 64-bit key."""
