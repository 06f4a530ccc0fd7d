"""Measuring a tagging: accuracy, span F1, cross-entropy, and the report page."""
