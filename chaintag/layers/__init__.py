"""The pieces that models are built from: word attributes, transitions, features and encoders."""
