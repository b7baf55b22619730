"""Multiple imputation of missing outcomes, and pooling of the fits to the completed tables."""
