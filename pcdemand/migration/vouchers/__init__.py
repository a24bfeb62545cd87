"""Housing vouchers, and bounds on their effects."""
