"""Ready models, their fits, predictions and checks."""
