"""How a command tells the shell what happened."""

BAD_INPUT = 2
DOUBTFUL = 3  # done, but not converged or with failed series
SYSTEM_FAILURE = 4
SIGNALLED = 128  # plus the signal's number, as in shells
