"""From tables of prices, as people have them, to aligned numbers."""
