"""From an estimate to standard errors, intervals and p-values. It knows no model."""
