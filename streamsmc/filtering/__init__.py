"""Forward filters, and the estimates that every estimator returns."""
