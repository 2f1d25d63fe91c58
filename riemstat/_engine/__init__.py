"""Tracing, compiling, batching, small linear algebra and running chains."""
