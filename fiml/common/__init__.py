"""What every layer needs in dealing with the user: errors, size limits, notes on results, and whole files."""
