"""Files, memory, signals and optional packages. Nothing here knows what a tagger is."""
