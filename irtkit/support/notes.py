"""Notes that a report puts in a place of their own. Any other note is a plain string."""


class Finding(str):
    """It belongs under what needs attention."""


class AboutData(str):
    """It tells which people or items were left out."""
