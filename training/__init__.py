"""The training of the network in `adaptive`. It needs the extra `train`."""
