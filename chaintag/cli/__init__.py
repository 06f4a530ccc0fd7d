"""The command line's parts: flags, paths, the terminal, and the steps that tag.py takes."""
