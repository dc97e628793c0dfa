"""What users hand over, checked and put in one form: specifications, priors, seasons, dates and data."""
