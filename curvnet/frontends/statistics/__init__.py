"""What a front-end measures on a scan as a whole: its range, its noise and its padding."""
