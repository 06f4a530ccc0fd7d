"""What a model must supply, and the inference that any such model then gets."""
