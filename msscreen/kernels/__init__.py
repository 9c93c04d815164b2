"""Arrays in, likelihood and gradient out. No pandas, no statsmodels."""
