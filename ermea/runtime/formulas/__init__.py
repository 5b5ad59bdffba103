"""What evaluates an emitted formula where plain floating point could get it wrong."""
