"""Ready-made pairs of a front-end and a layer, trainable models, and their files."""
