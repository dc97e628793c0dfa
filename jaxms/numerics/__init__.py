"""Mathematics only: random draws, small linear algebra, supports and generic Markov chain steps."""
