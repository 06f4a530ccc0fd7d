"""Lemmas: from a dictionary where it has them, and otherwise from an encoder-decoder that can copy."""
