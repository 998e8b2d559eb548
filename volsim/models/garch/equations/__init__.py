"""The variance equations. `registry` lists them."""
