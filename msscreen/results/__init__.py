"""Tables, intervals, tests, diagnostics and plots."""
