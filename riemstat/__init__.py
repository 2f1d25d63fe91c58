"""Statistics on curved spaces."""
