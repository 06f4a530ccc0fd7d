"""The pieces that models are built from: embeddings, transitions, features, encoders, and estimators for HMMs."""
