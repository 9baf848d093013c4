"""Long seeded runs against references that share no code with iqcctrl; see `__main__`."""
