"""Multiple imputation under the normal model, and the pooling of its analyses."""
