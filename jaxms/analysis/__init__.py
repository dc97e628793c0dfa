"""From draws to answers: diagnostics, regimes, forecasts, checks, maximum likelihood and evidence. All in float64."""
