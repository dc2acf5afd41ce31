"""Images with their labels, as tuning and training use them, and snapping for rough ones."""
