"""Read labelled images, and choose a model's settings from them. None of this needs Lightning."""
