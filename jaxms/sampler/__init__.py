"""What a sweep is. Nothing here knows of devices or files."""
