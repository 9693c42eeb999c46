"""Other recognizers, configured as their users run them."""
