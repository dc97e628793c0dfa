"""Random draws, small linear algebra and generic Markov chain steps. Nothing here knows of regimes or models."""
