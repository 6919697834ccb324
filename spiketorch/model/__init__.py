"""LIF neurons, and layered networks of them with several delays per connection."""
