"""The choice of the threshold, and the error that it leaves."""
