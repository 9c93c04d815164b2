"""The events of a screening history."""

# In the order that rows with one time are sorted: tests first, then the events that end a history.
NO_TEST, NEGATIVE, SCREEN_DETECTED, CLINICAL, CLINICAL_BY, DEATH = range(6)

EVENTS = {
    "enrolled": NO_TEST,
    "censored": NO_TEST,
    "no_test": NO_TEST,
    "negative": NEGATIVE,
    "screen_detected": SCREEN_DETECTED,
    "clinical": CLINICAL,
    "clinical_by": CLINICAL_BY,
    "death": DEATH,
}
EVENT_NAMES = ("no_test", "negative", "screen_detected", "clinical", "clinical_by", "death")
