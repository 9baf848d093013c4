"""What every layer uses: argument checks, precise arithmetic, time limits, signals and the log."""
