"""The network that finds white noise in an image, and how it is run on a map."""
