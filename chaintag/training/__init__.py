"""Taking a model through a training run."""
