"""The stages of the flow, one module each. What they hand to one another is in `products`."""
