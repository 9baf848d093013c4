"""What one family of multipliers proves: a given claim, or the best one by bisection."""
