"""Sentences as arrays, their tags and spans, the counts that a model keeps, and tokenising by rule."""
