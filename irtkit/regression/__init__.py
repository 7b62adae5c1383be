"""Using a scale: regression and change on theta itself, and plausible values."""
