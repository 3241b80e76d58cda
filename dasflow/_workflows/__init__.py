"""What users do with a filter and a model: run, tune, batch and score."""
