"""What every model does to tag, trainable or not, and the frozen model, which needs only numpy."""
