"""The centre-lines of a mask or a label image, with its exact pieces and loops."""
