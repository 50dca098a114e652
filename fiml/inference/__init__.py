"""What can be said at a maximum: estimands, missing information, intervals and tests."""
