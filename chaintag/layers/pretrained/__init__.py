"""A Hugging Face encoder as a layer. Only this package uses `transformers`, which is an extra."""
