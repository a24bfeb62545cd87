"""Shares and their inverse. ``protocol`` is what the analysis asks of an engine."""
