"""The check of a frequency-domain inequality whose scalings change from band to band."""
