"""Users' files into text and numbers."""
