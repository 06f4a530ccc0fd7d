"""The public base class, the models that go beyond the handout, and the model file."""
