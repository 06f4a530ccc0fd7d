"""The parts of the command line: its flags, its paths, the terminal, and each step that tag.py takes."""
