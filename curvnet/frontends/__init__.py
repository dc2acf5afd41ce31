"""Front-ends: modules that turn an image or a volume into `Evidence`."""
