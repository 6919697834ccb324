"""Layers of neurons with several delays per connection, and networks of them."""
