"""The machine: files, devices, memory and torchrun. Nothing here knows what a tagger is."""
