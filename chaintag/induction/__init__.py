"""Finding tags in raw text: by Gibbs sampling of word classes, or by the method of moments."""
