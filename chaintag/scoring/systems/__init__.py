"""`--score`: the output of any systems against the gold tags, with no model."""
