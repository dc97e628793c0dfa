"""What makes the manual a site, and runs its examples."""
