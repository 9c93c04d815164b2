"""Multiple imputation of missing covariates, under the model itself."""
