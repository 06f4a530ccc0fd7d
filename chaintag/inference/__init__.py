"""What trainable and frozen models share: their settings, their columns, their methods and their results."""
