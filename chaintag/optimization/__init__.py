"""Ways to improve parameters: objectives, SGD and EM. Nothing here knows a model."""
