"""Mean utilities and bounds together with their derivatives in the tastes, for the censored regressions."""
