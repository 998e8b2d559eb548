"""Users' files into text, numbers and series."""
