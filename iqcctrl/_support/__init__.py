"""What every layer uses: argument checks, precise arithmetic, and good manners in a process."""
