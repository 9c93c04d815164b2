"""What a row of a screening history records. Kernels compile these numbers in, and saved fits hold them."""

# Their order means nothing: ``data/events.py`` says what kind of event each is.
NO_TEST, NEGATIVE, SCREEN_DETECTED, CLINICAL, CLINICAL_BY, DEATH, REMOVED, CANCER_DEATH = range(8)
# The last row of a query may also say "not tested, but truly preclinical".
TRULY_PRECLINICAL = 8
