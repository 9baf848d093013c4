"""The largest models that are taken on; docs/performance.md states them."""

#: Dense matrices of twice this order, as in the Riccati equation, take a few gigabytes.
MOST_STATES = 3000
#: Each frequency is a matrix inequality in this many inputs.
MOST_CHANNELS = 100
