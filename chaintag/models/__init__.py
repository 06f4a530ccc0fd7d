"""The trainable models: their base classes, the models that go beyond the handout, and saving and loading."""
