"""Fitted results, as tables, text and plots."""
