"""Time evolution from a prepared state."""
