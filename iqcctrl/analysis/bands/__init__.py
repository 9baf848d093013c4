"""The search for a proof by scalings on frequency bands. Its check is `check.bands`."""
