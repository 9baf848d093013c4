"""The search for regions of attraction, and for gains that hold up to a size of input."""
