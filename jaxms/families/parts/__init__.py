"""What only the families share."""
