"""Cutting running text into sentences and tokens. A cutter sees only the text, so no answer can shape a token."""
