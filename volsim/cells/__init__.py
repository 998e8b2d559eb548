"""What fits and studies share: a cell, its rows of estimates, and a catalog of many cells."""
