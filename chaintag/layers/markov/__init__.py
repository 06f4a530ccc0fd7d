"""Estimating HMMs: counts, smoothing, back-off and the M step."""
