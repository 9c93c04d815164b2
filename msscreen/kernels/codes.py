"""What a row of a screening history records. Kernels compile these numbers in, and saved fits hold them."""

# In the order that rows with one time are sorted: tests first, then the events that end a history.
NO_TEST, NEGATIVE, SCREEN_DETECTED, CLINICAL, CLINICAL_BY, DEATH = range(6)
# The last row of a query may also say "not tested, but truly preclinical".
TRULY_PRECLINICAL = 6
