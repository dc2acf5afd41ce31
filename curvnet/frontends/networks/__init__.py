"""Front-ends to train on your own data, and the adapter for anyone's segmentation network."""
