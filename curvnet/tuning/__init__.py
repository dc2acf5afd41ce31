"""Choose a model's settings from a few labelled images. None of this needs Lightning."""
