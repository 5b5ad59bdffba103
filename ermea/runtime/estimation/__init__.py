"""How far a solution is from the truth: by truncation, and by rounding."""
