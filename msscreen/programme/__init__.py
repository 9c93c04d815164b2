"""Natural history, lead time and overdiagnosis."""
