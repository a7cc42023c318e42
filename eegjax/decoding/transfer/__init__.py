"""Transfer learning: populations of source subjects, their priors, and cross-subject validation."""
