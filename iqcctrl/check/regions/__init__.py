"""The check of a claim that holds on a sublevel set of the storage function."""
