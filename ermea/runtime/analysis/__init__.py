"""What is read from a solution: observables, quality numbers and warnings."""
