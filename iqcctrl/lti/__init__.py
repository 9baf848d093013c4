"""python-control models as arrays: reading, realising, connecting, responses and poles."""
