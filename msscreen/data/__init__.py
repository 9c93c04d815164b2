"""Tables in, checked arrays out. Knows no model."""
