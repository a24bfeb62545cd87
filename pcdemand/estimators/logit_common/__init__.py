"""What the estimators of logit demand share: their refusals, some settings, and the space that they search."""
