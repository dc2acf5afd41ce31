"""Blurs and derivatives of an image, which front-ends of every kind use."""
