"""Trainable detectors, their files, and the models that ship with curvnet."""
