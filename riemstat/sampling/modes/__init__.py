"""Modes and separate pieces: the search for them, jumps among them, and tempering."""
