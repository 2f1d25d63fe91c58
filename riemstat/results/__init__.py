"""Draws and their diagnostics."""
